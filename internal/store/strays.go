package store

import (
	"slices"
	"sync"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/waitlist"
)

// An object that nobody has open may still have entries linked to its heads: those of a waiter that
// left without the lock, or of a peer that has gone. Retirers follow such entries, and write to their heads.

// strays remembers where such entries led, so that Delete searches for them only when there may be new ones.
type strays struct {
	retirers vigil

	mu    sync.Mutex
	known bool
	count uint32 // Books.Strays, before the search
	heads []layout.Offset
	calm  bool // every visit to heads that began before the search has ended
}

// clear unlinks the entries that lead into a deleted object, and says whether nobody can be following one.
func (c *strays) clear(s *Store, object shm.Extent) (safe bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if count := s.books.Strays.Load(); !c.known || count != c.count {
		c.count, c.calm = count, false
		c.heads, err = s.findStrays(c.heads[:0])
		if c.known = err == nil; !c.known {
			return false, err
		}
	}
	first, _ := slices.BinarySearch(c.heads, object.At)
	for first < len(c.heads) && object.Has(c.heads[first]) {
		if c.calm = false; !s.unlinkAll(c.heads[first]) {
			return false, nil
		}
		c.heads = slices.Delete(c.heads, first, first+1)
	}
	c.calm = c.calm || c.retirers.await(s, layout.HeadVisits)
	return c.calm, nil
}

// findStrays appends the heads that abandoned entries are linked to, in order.
func (s *Store) findStrays(heads []layout.Offset) ([]layout.Offset, error) {
	s.view.BeginVisit()
	defer s.view.EndVisit()
	err := arena.Entries(s.mem, func(e arena.Entry) {
		if at := e.Queue.Load(); at != 0 && e.State.Load()&layout.Waiting == 0 {
			heads = append(heads, at)
		}
	})
	slices.Sort(heads)
	return slices.Compact(heads), err
}

// unlinkAll empties a queue that had strays, unless a retirer has its lock. Its place
// may be remembered from an object that had the memory before, so it looks again first.
func (s *Store) unlinkAll(at layout.Offset) bool {
	s.view.BeginVisit()
	linked, err := arena.Linked(s.mem, at)
	s.view.EndVisit()
	if s.Report(err); len(linked) == 0 {
		return err == nil
	}
	head := s.view.HeadAt(at)
	if head == nil {
		return false
	}
	l := waitlist.New(s.view, head, at)
	if !l.Take(l.OwnHold()) {
		return false
	}
	l.WalkAll(func(e arena.Entry) {
		l.Unlink(e)
		killpoint.At("delete/unlinked")
	})
	l.Release()
	s.books.Idle.Store(layout.Yes) // a cull may have spared their blocks
	return true
}
