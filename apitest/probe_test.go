package apitest

import (
	"reflect"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/peer"
	"github.com/waitq/waitq/internal/waitlist"
)

// The tests see a waiter's state in the shared memory through these, in place of sleeping and hoping.

// The figures of the ticket lock.
const moment, farthest = time.Millisecond, 64

// within returns the T that a handle keeps along a path of fields.
func within[T any](handle reflect.Value, path ...string) *T {
	field := handle.Elem()
	for _, name := range path {
		field = field.FieldByName(name)
	}
	return reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Interface().(*T)
}

func viewOf(s *waitq.Segment) *peer.View { return within[peer.View](reflect.ValueOf(s), "view") }

func exitQueue(s *waitq.Segment) *waitq.Queue {
	return *within[*waitq.Queue](reflect.ValueOf(s), "exits")
}

func listOf(q *waitq.Queue) *waitlist.List {
	return within[waitlist.List](reflect.ValueOf(q), "lock", "List")
}

func headerOf(s *waitq.Segment) *layout.Header { return viewOf(s).Mem.Header }

func headOf(q *waitq.Queue) *layout.Head { return listOf(q).Head }

// blocksOf returns every block of entries, newest first.
func blocksOf(s *waitq.Segment) (blocks []*layout.Block) {
	v := viewOf(s)
	v.Report(arena.Blocks(v.Mem, func(b *layout.Block) { blocks = append(blocks, b) }))
	return blocks
}

// sleepersOf counts the queue's waiters that have gone to sleep and have no reason to rise.
func sleepersOf(q *waitq.Queue) int {
	return countEntries(q, func(e arena.Snapshot, at layout.Offset) bool { return e.Queue == at && asleep(e.State) })
}

// lockSleepers is sleepersOf for those who wait for the queue's lock.
func lockSleepers(q *waitq.Queue) int {
	return countEntries(q, func(e arena.Snapshot, at layout.Offset) bool { return e.LockOf == at && asleep(e.State) })
}

// lockWaiters also counts the callers of Lock that wait behind another goroutine of their peer.
func lockWaiters(q *waitq.Queue) int {
	return countEntries(q, func(e arena.Snapshot, at layout.Offset) bool { return e.LockOf == at && e.State&layout.Waiting != 0 })
}

// inBed counts the queue's waiters, and its lock's, that sleep in one way.
func inBed(q *waitq.Queue, bed layout.State) int {
	return countEntries(q, func(e arena.Snapshot, at layout.Offset) bool {
		return (e.Queue == at || e.LockOf == at) && asleep(e.State) && e.State&layout.Bed == bed
	})
}

func asleep(s layout.State) bool {
	return s&layout.Waiting != 0 && s&layout.Bed != layout.Awake && !s.Roused()
}

func countEntries(q *waitq.Queue, counts func(arena.Snapshot, layout.Offset) bool) (n int) {
	l := listOf(q)
	l.Report(arena.Entries(l.Mem, func(e arena.Entry) {
		if counts(e.Read(), l.At) {
			n++
		}
	}))
	return n
}

// firstEntry returns the queue's oldest entry.
func firstEntry(q *waitq.Queue) arena.Entry {
	l := listOf(q)
	linked, err := arena.Linked(l.Mem, l.At)
	l.Report(err)
	return linked[0].Entry
}

// ageOf returns for how long the oldest waiter has waited, by its own record.
func ageOf(q *waitq.Queue) time.Duration {
	return clock.Now().Sub(clock.Time(firstEntry(q).Since.Load()))
}
