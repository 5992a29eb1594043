package waitq

import (
	"time"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
)

// The tests see a waiter's state through these, in place of sleeping and hoping.

const Moment, Farthest, TimerSlots = moment, farthest, timerSlots

var WaitThreads, LockThreads = len(waitThreads), len(lockThreads)

// WithNap sets the length of a nap, and leaves the spin alone.
func WithNap(limit time.Duration) Option {
	return Option{func(s *settings) error { s.pace.nap = limit; return nil }}
}

// Nappers counts this process's sleepers that are keeping their Ps.
func Nappers() int { return int(nappers.Load()) }

func (s *Segment) Header() *layout.Header { return s.view.mem.Header }

// Blocks returns every block of entries, newest first.
func (s *Segment) Blocks() (blocks []*layout.Block) {
	s.view.report(arena.Blocks(s.view.mem, func(b *layout.Block) { blocks = append(blocks, b) }))
	return blocks
}

func (s *Segment) ExitQueue() *Queue { return s.exits }

func (q *Queue) Shared() *layout.Head { return q.head }

// Sleepers counts the queue's waiters that have gone to sleep and have no reason to rise.
func (q *Queue) Sleepers() int {
	return q.countEntries(func(e arena.Snapshot) bool { return e.Queue == q.at && asleep(e.State) })
}

// LockSleepers is Sleepers for those who wait for the queue's lock.
func (q *Queue) LockSleepers() int {
	return q.countEntries(func(e arena.Snapshot) bool { return e.LockOf == q.at && asleep(e.State) })
}

// LockWaiters also counts the callers of Lock that wait behind another goroutine of their peer.
func (q *Queue) LockWaiters() int {
	return q.countEntries(func(e arena.Snapshot) bool { return e.LockOf == q.at && e.State&layout.Waiting != 0 })
}

func asleep(s layout.State) bool {
	return s&layout.Waiting != 0 && s&layout.Bed != layout.Awake && !s.Roused()
}

func (q *Queue) countEntries(counts func(arena.Snapshot) bool) (n int) {
	q.report(arena.Entries(q.mem, func(e arena.Entry) {
		if counts(e.Read()) {
			n++
		}
	}))
	return n
}

// FirstEntry returns the queue's oldest entry.
func (q *Queue) FirstEntry() arena.Entry {
	linked, err := arena.Linked(q.mem, q.at)
	q.report(err)
	return linked[0].Entry
}

// Age returns for how long the oldest waiter has waited, by its own record.
func (q *Queue) Age() time.Duration { return clock.Now().Sub(clock.Time(q.FirstEntry().Since.Load())) }

// Listeners counts the waiters that sleep on the broadcast word as well as their own.
func (q *Queue) Listeners() int {
	return q.countEntries(func(e arena.Snapshot) bool { return e.Queue == q.at && e.State&layout.Bed == layout.OnBroadcast })
}

// LockNapsPaid says whether this peer's naps for the lock have lately lasted as long as their waits.
func (q *Queue) LockNapsPaid() bool { return q.pacer.lockNap.failures.Load() == 0 }
