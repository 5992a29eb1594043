package store

import (
	"cmp"
	"errors"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// An annex is memory that an object's users take and give back as they need it, such as the claim on a key. The segment
// always knows who keeps one, so a kill loses none: when its peer goes it is an orphan, for the object's
// other users to adopt, and what nobody has adopted is freed with the object. The segment must be sealed.

func (s *Store) annexes() txn.Tree { return txn.Tree{Root: &s.books.Annexes} }

func keeperOf(slot int) layout.Keeper { return layout.Keeper(slot + 1) }

func (s *Store) keeper() layout.Keeper { return keeperOf(s.slot()) }

func (s *Store) pass(t *txn.Tx, k txn.Key, to layout.Keeper) {
	s.annexes().Remove(t, k)
	s.annexes().Insert(t, txn.KeyOf(uint32(to), k.Ref()))
}

// unlink takes an annex out of the books, and returns its memory.
func (s *Store) unlink(t *txn.Tx, k txn.Key) shm.Extent {
	s.annexes().Remove(t, k)
	lines := txn.At[layout.Annex](t, k.Ref()).Lines
	if lines == 0 {
		t.Fail(fault.Corruptf("the memory at offset %d has no size", k.Ref().Offset()))
	}
	return shm.Extent{At: k.Ref().Offset(), Size: layout.Offset(lines) * layout.Line}
}

func (s *Store) countAnnex(o *Opening, change int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	o.annexes += change
}

// Annex returns whole zeroed lines that start with a [layout.Annex], which this peer keeps for an object.
func (s *Store) Annex(o *Opening, r shm.Request) (layout.Ref, []byte, error) {
	if !o.recorded {
		return 0, nil, fault.NoSpacef("there was no room to record its opening")
	}
	ref, mem, err := s.annex(o, r)
	if errors.Is(err, fault.ErrNoSpace) && s.tidyNowAndThen() {
		return s.annex(o, r)
	}
	return ref, mem, err
}

func (s *Store) annex(o *Opening, r shm.Request) (layout.Ref, []byte, error) {
	hand := s.hand(smallHand) // the other may be busy for seconds, and the caller has a deadline
	defer hand.Unlock()
	at, mem, err := hand.Take(r)
	if err != nil {
		return 0, nil, err
	}
	a := shm.As[layout.Annex](mem)
	a.Lines, a.Parent = uint32(len(mem)/layout.Line), o.Ref
	err = s.heap.Update(func(t *txn.Tx) {
		t.PrepareNode(&a.Node, uint32(s.keeper()))
		s.annexes().Insert(t, txn.KeyOf(uint32(s.keeper()), at.Ref()))
		hand.Hold(t, shm.Extent{})
	})
	if err != nil {
		return 0, nil, cmp.Or(hand.Free(), err)
	}
	killpoint.At("annex/taken")
	s.countAnnex(o, 1)
	return at.Ref(), mem, nil
}

// Ration tells take how much of the segment's limit is unused. Its calls take turns, so that
// a crowd do not each count on the same room. Other peers can still take one share each too many.
func (s *Store) Ration(take func(unused, limit layout.Offset)) {
	s.rationing.Lock()
	defer s.rationing.Unlock()
	unused, limit, _ := s.mem.Unused() // an error leaves none
	take(unused, limit)
}

// Discard frees an annex that this peer keeps.
func (s *Store) Discard(o *Opening, ref layout.Ref) {
	hand := s.hand(smallHand)
	defer hand.Unlock()
	err := s.heap.Update(func(t *txn.Tx) { hand.Hold(t, s.unlink(t, txn.KeyOf(uint32(s.keeper()), ref))) })
	if err == nil {
		s.countAnnex(o, -1)
		err = hand.Free()
	}
	s.Report(err)
}

// Orphanings changes whenever there may be a new orphan. It is one load.
func (s *Store) Orphanings() layout.Stamped { return s.books.Orphaned.Load() }

// AdoptOrphan makes this peer the keeper of one of an object's orphans, and returns that, or zero.
func (s *Store) AdoptOrphan(o *Opening) layout.Ref {
	return s.adopt(o, func(t *txn.Tx) txn.Key { return s.annexes().First(t, uint32(o.Ref)) })
}

// Entrust makes the object the keeper of an annex of this peer's, until [Store.Retrieve].
func (s *Store) Entrust(o *Opening, ref layout.Ref) {
	err := s.heap.Update(func(t *txn.Tx) { s.pass(t, txn.KeyOf(uint32(s.keeper()), ref), layout.Keeper(o.Ref+1)) })
	if s.Report(err); err == nil {
		killpoint.At("annex/entrusted")
		s.countAnnex(o, -1)
	}
}

// Retrieve makes this peer the keeper of an annex, if the object is.
func (s *Store) Retrieve(o *Opening, ref layout.Ref) bool {
	return s.adopt(o, func(t *txn.Tx) txn.Key {
		if k := txn.KeyOf(uint32(o.Ref+1), ref); s.annexes().Has(t, k) {
			return k
		}
		return 0
	}) != 0
}

func (s *Store) adopt(o *Opening, find func(*txn.Tx) txn.Key) layout.Ref {
	if !o.recorded {
		return 0
	}
	var k txn.Key
	err := s.heap.Update(func(t *txn.Tx) {
		if k = find(t); k != 0 {
			s.pass(t, k, s.keeper())
		}
	})
	if s.Report(err); err != nil || k == 0 {
		return 0
	}
	killpoint.At("annex/adopted")
	s.countAnnex(o, 1)
	return k.Ref()
}

// orphan takes from a slot the annexes whose parents pass a test. A doomed record has none, and goes to limbo.
func (s *Store) orphan(slot int, test func(t *txn.Tx, parent layout.Ref) bool) error {
	for from := txn.KeyOf(uint32(keeperOf(slot)), 0); ; {
		var k txn.Key
		err := s.heap.Update(func(t *txn.Tx) {
			if k = s.annexes().Ceiling(t, from); k.Tag() != uint32(keeperOf(slot)) {
				k = 0
				return
			}
			switch parent := txn.At[layout.Annex](t, k.Ref()).Parent; {
			case !test(t, parent):
			case parent == 0:
				s.pass(t, k, layout.Limbo)
			default:
				s.pass(t, k, layout.Keeper(parent))
				t.Set(&s.books.Orphaned, t.Get(&s.books.Orphaned)+1)
			}
		})
		if from = k + 1; err != nil || k == 0 {
			return err
		}
		killpoint.At("annex/orphaned")
	}
}
