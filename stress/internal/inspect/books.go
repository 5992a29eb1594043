package inspect

import (
	"fmt"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/keys"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/roll"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// This file reads the heap and the directory.

// Sealed says whether objects can end.
func (s *Segment) Sealed() bool { return s.mem.Header.Sealed() }

func (s *Segment) view(body func(*txn.Tx)) error {
	return txn.View(s.mem, &s.mem.Header.Books.Revision, body)
}

// FreeRuns returns the free memory, in order.
func (s *Segment) FreeRuns() (runs []shm.Extent, err error) {
	err = heap.Each(s.mem, func(r heap.Run) { runs = append(runs, r.Extent) })
	return runs, err
}

// Named says whether an object has a name. Unlike a peer's look-up, it deletes no temporary object that it finds unused.
func (s *Segment) Named(name string) (bool, error) {
	o, err := directory.Find(s.mem, name)
	return o.Ref != 0, err
}

// Claims returns how many claims a lock table has, those of peers that have gone included.
func (s *Segment) Claims(table string) (n int, err error) {
	o, err := directory.Find(s.mem, table)
	if err == nil {
		err = keys.Walk(s.mem, o, func(string, keys.Claim) { n++ })
	}
	return n, err
}

// Census returns how many objects there are of a kind, hidden ones included, and how many annexes those have.
func (s *Segment) Census(kind string) (objects, annexes int, err error) {
	err = s.view(func(t *txn.Tx) {
		parents := map[layout.Ref]bool{}
		directory.WalkAt(t, func(n directory.Node) {
			if n.Object != nil && n.Object.Kind == kind {
				parents[n.Object.Ref] = true
			}
		})
		objects, annexes = len(parents), 0
		txn.Tree{Root: &s.mem.Header.Books.Annexes}.Walk(t, func(k txn.Key) {
			if parents[txn.At[layout.Annex](t, k.Ref()).Parent] {
				annexes++
			}
		})
	})
	return objects, annexes, err
}

// Cards returns how many slots have ever had a peer.
func (s *Segment) Cards() (n int) {
	for slot := range s.mem.Header.Cards {
		if liveness.HasCard(s.mem.Header, slot) {
			n++
		}
	}
	return n
}

// Unfinished reports memory that is on its way from one place to another, or something that a peer has left and nobody has settled.
func (s *Segment) Unfinished() error {
	h := s.mem.Header
	return s.view(func(t *txn.Tx) {
		if h.Books.Revision.Load()&layout.Author != 0 {
			t.Fail(fmt.Errorf("revision %#x is not written out", h.Books.Revision.Load()))
		}
		if departed, reviewed := t.Get(&h.Books.Departed), t.Get(&h.Books.Reviewed); departed != reviewed {
			t.Fail(fmt.Errorf("the temporary objects were reviewed after %d of %d departures", reviewed, departed))
		}
		for slot := range h.Lives {
			life := &h.Lives[slot]
			seat, loose, building, visits := h.Seats[slot].Load(), life.Loose().Load(), life.Building().Load(), life.Visits().Load()
			// Only the next Open finds a peer that died while it joined.
			if seat != 0 && seat&layout.Joining == 0 && loose|building|visits != 0 {
				t.Fail(fmt.Errorf("slot %d has %d loose steps, %d creators and %d visits under way", slot, loose, building, visits))
			}
			if life.Desk().Load() == 0 {
				continue
			}
			desk := directory.DeskOf(t, slot)
			if t.Get(&desk.Owner) != 0 && directory.OwnerOf(t, slot) == 0 {
				t.Fail(fmt.Errorf("the desk of slot %d is not settled", slot))
			}
			for i := range desk.Hands {
				if e := heap.Held(t, &desk.Hands[i]); e.Size != 0 {
					t.Fail(fmt.Errorf("hand %d of slot %d holds %d bytes at offset %d", i, slot, e.Size, e.At))
				}
			}
		}
	})
}

// Remains reports any memory that is neither free nor a card, a desk, a block or part of the roll. It is
// for a sealed segment whose objects have all been deleted, and in which no call is running.
func (s *Segment) Remains() error {
	h := s.mem.Header
	if err := s.unswept(); err != nil {
		return err
	}
	kept, err := s.fixtures()
	if err != nil {
		return err
	}
	return s.view(func(t *txn.Tx) {
		txn.Tree{Root: &h.Books.Annexes}.Walk(t, func(k txn.Key) {
			t.Fail(fmt.Errorf("keeper %d has an annex at offset %d", k.Tag(), k.Ref().Offset()))
		})
		directory.WalkAt(t, func(n directory.Node) { t.Fail(fmt.Errorf("the name %q is left", n.Name)) })
		used := h.Top.Load() - layout.HeapStart
		heap.Walk(t, func(r heap.Run) { used -= r.Size })
		if used != kept {
			t.Fail(fmt.Errorf("%d bytes are in use, and cards, desks, blocks and the roll take %d", used, kept))
		}
	})
}

func (s *Segment) unswept() error {
	if err := s.Unfinished(); err != nil {
		return err
	}
	if spills, swept := s.mem.Header.Books.Spills.Load(), s.mem.Header.Books.Swept.Load(); swept != spills+1 {
		return fmt.Errorf("a sweep is due, so Check judges no leak: Swept is %d after %d spills", swept, spills)
	}
	return nil
}

// Usage returns the bytes of the heap that are not free: those of cards, desks, blocks and the roll, and
// the rest. It is for a sealed segment in which no call is running, and fails while a chore is due.
func (s *Segment) Usage() (fixtures, rest uint64, err error) {
	if err := s.unswept(); err != nil {
		return 0, 0, err
	}
	kept, err := s.fixtures()
	if err != nil {
		return 0, 0, err
	}
	var used layout.Offset
	err = s.view(func(t *txn.Tx) {
		used = s.mem.Header.Top.Load() - layout.HeapStart
		heap.Walk(t, func(r heap.Run) { used -= r.Size })
	})
	return uint64(kept), uint64(used - min(used, kept)), err
}

// fixtures returns the size of what a segment without objects still has.
func (s *Segment) fixtures() (layout.Offset, error) {
	blocks, err := s.Blocks()
	if err != nil {
		return 0, err
	}
	size := layout.Offset(blocks)*shm.SizeOf[layout.Block]() + layout.Offset(s.Cards())*shm.SizeOf[layout.Card]()
	for slot := range s.mem.Header.Lives {
		if s.mem.Header.Lives[slot].Desk().Load() != 0 {
			size += shm.SizeOf[layout.Desk]()
		}
	}
	err = roll.Nodes(s.mem, func(node *layout.Roll) error {
		if node.Self != 0 { // the root is in the header
			size += shm.SizeOf[layout.Roll]()
		}
		return nil
	})
	return size, err
}
