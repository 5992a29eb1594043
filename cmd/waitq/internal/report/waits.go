package report

import (
	"cmp"
	"math"
	"slices"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// wait is an entry that was waiting, for a wake-up or for a queue's lock.
type wait struct{ arena.Snapshot }

// readWaits returns every wait in the segment. It starts again if blocks of
// entries may have been freed under it, and in the end makes do with those that name a live peer.
func readWaits(m *shm.Mapping) (waits []wait, err error) {
	const attempts = 16
	books := &m.Header.Books
	for range attempts {
		// A cull that was counted earlier is still under way only if there is a janitor, and frees nothing without a commit.
		culls, janitor, revision := books.Culls.Load(), books.Janitor.Load(), books.Revision.Load()
		waits = waits[:0]
		err = guarded(func() error {
			return arena.Entries(m, func(e arena.Entry) {
				if w := (wait{e.Read()}); w.State&layout.Waiting != 0 {
					waits = append(waits, w)
				}
			})
		})
		if books.Culls.Load() == culls && (janitor == 0 || books.Revision.Load() == revision) {
			return waits, err
		}
	}
	return slices.DeleteFunc(waits, func(w wait) bool { return !m.Header.Alive(w.State.Owner()) }), nil
}

func (w wait) forLock() bool { return w.Queue == 0 }

func (w wait) head() layout.Offset { return cmp.Or(w.Queue, w.LockOf) }

func (w wait) over() bool {
	var now arena.Snapshot
	return shm.Guard(func() { now = w.Entry.Read() }) ||
		now.State&layout.Waiting == 0 || now.State.Owner() != w.State.Owner() || now.Since != w.Since
}

// compare puts a queue's waiters before those who want its lock. Order is no use for
// the second kind, because only one goroutine of each peer at a time has a ticket.
func (w wait) compare(v wait) int {
	switch {
	case w.forLock() && v.forLock():
		return cmp.Compare(w.Since, v.Since)
	case w.forLock():
		return 1
	case v.forLock():
		return -1
	}
	return cmp.Or(cmp.Compare(w.Queue, v.Queue), cmp.Compare(int64(w.Order-v.Order), 0))
}

func (w wait) describe(c *census, want Want) Waiter {
	waiter := Waiter{
		Who: c.who(w.State.Owner()), For: want, Exclusive: w.Traits&layout.Exclusive != 0,
		Seconds: max(clock.Now().Sub(clock.Time(w.Since)), 0).Seconds(),
	}
	if !w.forLock() && w.Key != math.MaxUint64 {
		waiter.Key = new(w.Key)
	}
	return waiter
}
