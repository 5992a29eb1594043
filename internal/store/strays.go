package store

import (
	"slices"
	"sync"
	"time"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/sleep"
)

// An object that nobody has open may still have entries linked to its heads: those of a waiter that
// left without the lock, or of a peer that has gone. Retirers follow such entries, and write to their heads.

// visitPatience is how long freeing waits for visits to end, before it is left for later.
const visitPatience = 5 * time.Millisecond

// strays remembers where such entries led, so that Delete searches for them only when there may be new ones.
type strays struct {
	mu    sync.Mutex
	known bool
	count uint32 // Books.Strays, before the search
	heads []layout.Offset
	calm  bool // every visit that began before the search has ended
}

// clear unlinks the entries that lead into a deleted object, and says whether nobody can be following one.
func (c *strays) clear(s *Store, object shm.Extent) (safe bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if count := s.books.Strays.Load(); !c.known || count != c.count || slices.ContainsFunc(c.heads, object.Has) {
		c.count, c.heads, c.calm = count, c.heads[:0], false
		s.view.BeginVisit()
		err = arena.Entries(s.mem, func(e arena.Entry) {
			switch at := e.Queue.Load(); {
			case at == 0 || e.State.Load()&layout.Waiting != 0:
			case object.Has(at):
				e.Queue.CompareAndSwap(at, 0)
				killpoint.At("delete/unlinked")
			case len(c.heads) == 0 || c.heads[len(c.heads)-1] != at:
				c.heads = append(c.heads, at)
			}
		})
		s.view.EndVisit()
		if c.known = err == nil; !c.known {
			return false, err
		}
		slices.Sort(c.heads)
		c.heads = slices.Compact(c.heads)
	}
	c.calm = c.calm || s.awaitVisits()
	return c.calm, nil
}

// awaitVisits says whether every visit that was under way has ended.
func (s *Store) awaitVisits() bool {
	h, slot := s.mem.Header, 0
	return sleep.Poll(visitPatience, func() bool {
		for slot < len(h.Seats) && (h.Seats[slot].Load() == 0 || h.Lives[slot].Visits().Load() == 0) {
			slot++
		}
		return slot == len(h.Seats) && !s.roster().SeatlessVisitor()
	})
}
