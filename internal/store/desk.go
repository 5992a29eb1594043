package store

import (
	"cmp"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/peer"
	"github.com/waitq/waitq/internal/txn"
)

// This file takes a desk over, and settles what its last owner left. Each step is a transaction that
// first sees that the owner is still the same, so any number of peers may do it at once, and any be killed at it.

// Start comes once the peer is alive. It takes a desk while there is room, and does what others have left undone.
func (s *Store) Start() {
	s.enrolling.Lock()
	err := s.heap.Furnish()
	s.enrolling.Unlock()
	s.Report(cmp.Or(s.tidy(), err))
}

// enrol lets the peer commit and have openings.
func (s *Store) enrol() error {
	if s.enrolled.Load() {
		return nil
	}
	s.enrolling.Lock()
	defer s.enrolling.Unlock()
	if s.enrolled.Load() {
		return nil
	}
	if err := s.heap.Furnish(); err != nil {
		return err
	}
	desk := s.heap.Desk()
	s.life().Badge().Set(layout.Enrolled)
	desk.Making.Store(0)
	var last uint32
	err := s.heap.Update(func(t *txn.Tx) { last = t.Get(&desk.Owner) })
	if err == nil && last != 0 {
		err = s.void(s.slot(), desk, last, true)
	}
	if err != nil {
		return err
	}
	err = s.heap.Update(func(t *txn.Tx) {
		t.Set(&desk.Owner, directory.OwnerMark(s.view.Self))
		t.SetWide(&desk.Since, t.Number()+1)
	})
	killpoint.At("desk/enrolled")
	if err = cmp.Or(err, s.emptyOwnHands(desk)); err == nil {
		s.enrolled.Store(true)
	}
	return err
}

// emptyOwnHands needs no lock, since nobody uses a hand before the peer is enrolled, or after it is closed.
func (s *Store) emptyOwnHands(desk *layout.Desk) (err error) {
	for i := range desk.Hands {
		var held bool
		err = cmp.Or(err, s.heap.Update(func(t *txn.Tx) { held = heap.Held(t, &desk.Hands[i]).Size != 0 }))
		if held && err == nil {
			err = s.heap.Hands[i].Inherit(&desk.Hands[i], func(*txn.Tx) bool { return true })
		}
	}
	return err
}

// void ends the openings of a desk's owner. Its annexes go first, because their objects may be deleted afterwards.
func (s *Store) void(slot int, desk *layout.Desk, owner uint32, temporaries bool) error {
	same := func(t *txn.Tx) bool { return t.Get(&desk.Owner) == owner }
	if err := s.orphan(slot, func(t *txn.Tx, _ layout.Ref) bool { return same(t) }); err != nil {
		return err
	}
	err := s.heap.Update(func(t *txn.Tx) {
		if !same(t) || t.GetWide(&desk.Since) == 0 {
			return
		}
		if t.SetWide(&desk.Since, 0); temporaries && s.mem.Header.Sealed() {
			t.Set(&s.books.Departed, t.Get(&s.books.Departed)+1)
		}
	})
	killpoint.At("desk/voided")
	return err
}

// settle deals with a slot's desk, if its owner has gone.
func (s *Store) settle(slot int) error {
	if err := s.enrol(); err != nil {
		return err
	}
	if slot == s.slot() { // the caller may have seen its last owner, before enrol settled that
		return s.heap.Update(func(t *txn.Tx) {
			if directory.OwnerOf(t, slot) == 0 {
				t.Fail(fault.Corruptf("the desk of slot %d has lost its owner", slot))
			}
		})
	}
	var desk *layout.Desk
	var owner uint32
	err := s.heap.Update(func(t *txn.Tx) {
		desk = directory.DeskOf(t, slot)
		if owner = t.Get(&desk.Owner); owner == 0 && t.GetWide(&desk.Since) != 0 {
			t.Fail(fault.Corruptf("the desk of slot %d has openings and no owner", slot))
		} else if directory.OwnerOf(t, slot) != 0 {
			owner = 0
		}
	})
	if err != nil || owner == 0 {
		return err
	}
	s.heap.Writer.Lock()
	err = s.heap.Writer.Finish(&desk.Log)
	s.heap.Writer.Unlock()
	if err != nil {
		return err
	}
	if err := s.void(slot, desk, owner, true); err != nil {
		return err
	}
	same := func(t *txn.Tx) bool { return t.Get(&desk.Owner) == owner }
	hand := s.hand(smallHand)
	defer hand.Unlock()
	for i := range desk.Hands {
		if err := hand.Inherit(&desk.Hands[i], same); err != nil {
			return err
		}
	}
	return s.heap.Update(func(t *txn.Tx) {
		if same(t) {
			t.Set(&desk.Owner, 0)
		}
	})
}

// settleAll settles the desks of all who have gone.
func (s *Store) settleAll() error {
	h := s.mem.Header
	for slot := range h.Seats {
		badge := h.Lives[slot].Badge()
		last, seat := badge.Load(), h.Seats[slot].Load()
		switch {
		case last&layout.Enrolled == 0:
		case slot == s.slot():
			if err := s.enrol(); err != nil {
				return err
			}
		case seat == 0 || seat&layout.Gone != 0 || !h.Badged(seat.Peer()): // a later peer of the slot sees to it itself
			if err := s.settle(slot); err != nil {
				return err
			}
			if now := h.Seats[slot].Load(); now == 0 || now == seat {
				badge.CompareAndSwap(last, last&^layout.Enrolled)
			}
		}
	}
	return nil
}

// End gives up all that a closed peer had, through the watcher's view. Its calls were cut short as if it had been
// killed, so a new store does what another peer would. What that cannot finish, another peer will.
func (s *Store) End(v *peer.View) {
	s.mu.Lock()
	temporaries := s.temporaries != 0 || !s.enrolled.Load()
	s.mu.Unlock()
	heir := New(Host{View: v, File: s.host.File})
	heir.heap = heap.New(v.Mem, v.Self, func() error { return nil }, &v.Sleepers)
	heir.leave(temporaries)
}

func (s *Store) leave(temporaries bool) {
	if s.heap.Furnish() != nil {
		return
	}
	desk, mark := s.heap.Desk(), directory.OwnerMark(s.view.Self)
	var owner uint32
	if s.heap.Update(func(t *txn.Tx) { owner = t.Get(&desk.Owner) }) != nil || owner != mark {
		return
	}
	if s.void(s.slot(), desk, mark, temporaries) != nil || s.emptyOwnHands(desk) != nil || s.disownBlocks() != nil {
		return
	}
	s.enrolled.Store(true)
	if s.tidy() == nil && s.heap.Update(func(t *txn.Tx) { t.Set(&desk.Owner, 0) }) == nil {
		s.life().Badge().Clear(layout.Enrolled)
	}
	killpoint.At("desk/left")
}
