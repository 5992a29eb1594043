package store

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/sleep"
	"github.com/waitq/waitq/internal/txn"
)

// This file shuts out the releases that record no openings, and believe that memory is never freed.
//
// One of those reads Header.Required first of all, and then takes any time to show itself. So that word only
// spares most of them a late and puzzling refusal. What makes the sealing safe is the step after their seat:
//
//	earlier release     sealer
//	take a seat         bar every card
//	check its card      look at every seat

const (
	// joinTime is several times what a running peer takes from Header.Required to its seat.
	joinTime = 3 * time.Millisecond
	// stepPatience is how long the sealing waits for a peer that is in the middle of a step.
	stepPatience = 15 * time.Millisecond
)

// SealFor seals the segment for an object that is about to be opened, unless that is bound to fail.
func (s *Store) SealFor(kind, text string) error {
	if s.mem.Header.Sealed() || text == "" || len(text) > layout.MaxName {
		return nil
	}
	if o, err := directory.Find(s.mem, text); err != nil || o.Ref != 0 && o.Kind != kind {
		return err
	}
	return s.sealAndImport()
}

// sealAndImport makes the segment one in which objects can end. It gives an ErrInUse while a peer of an earlier release is attached.
func (s *Store) sealAndImport() error {
	if s.mem.Header.Sealed() {
		return nil
	}
	if err := s.enrol(); err != nil {
		return err
	}
	if err := s.seal(); err != nil {
		return err
	}
	// Only a Delete cannot do without it.
	if err := s.importAll(); errors.Is(err, fault.ErrCorrupt) {
		return err
	}
	return nil
}

func (s *Store) seal() error {
	h := s.mem.Header
	for !h.Sealed() {
		if err := s.heap.Update(func(t *txn.Tx) { directory.ImportCursor(t) }); err != nil {
			return err
		}
		if unknown := h.Required.Load() &^ layout.KnownFeatures; unknown != 0 { // no swap of the word would ever succeed
			return fmt.Errorf("%w: it has come to need the features %#x, which this release lacks", fault.ErrVersion, unknown)
		}
		if h.Required.Load()&layout.Reclaiming == 0 {
			if err := s.propose(); err != nil {
				return err
			}
			continue
		}
		// An earlier release that found its slot without a card stores its own over the bar. After one round none can.
		for range 2 {
			if err := s.barAndLook(layout.BarredForGood); err != nil {
				return err
			}
		}
		s.books.Idle.Store(layout.Yes)
		s.books.Sealed.Store(layout.Yes)
		killpoint.At("seal/done")
	}
	return s.heap.Ended()
}

// propose is a rehearsal that can be taken back, so that an earlier release which joins just then loses nothing. Safety does not rest on it.
func (s *Store) propose() error {
	required := &s.mem.Header.Required
	err := s.refuseElders()
	if err == nil {
		required.CompareAndSwap(0, layout.Sealing)
		killpoint.At("seal/asked")
		clock.Sleep(joinTime)
		err = s.refuseElders()
	}
	barred := required.Load() == layout.Sealing
	if err == nil && barred {
		err = s.barAndLook(layout.BarredForNow)
	}
	if err == nil && barred && required.CompareAndSwap(layout.Sealing, layout.Reclaiming) {
		killpoint.At("seal/required")
	} else if barred && required.Load() != layout.Reclaiming {
		err = cmp.Or(liveness.SetBar(s.mem, layout.Unbarred), err)
		required.CompareAndSwap(layout.Sealing, 0)
	}
	return err
}

func (s *Store) barAndLook(bar layout.Bar) error {
	if err := liveness.SetBar(s.mem, bar); err != nil {
		return err
	}
	return s.refuseElders()
}

// refuseElders names a peer that has a seat and no badge, if there is one.
func (s *Store) refuseElders() error {
	h := s.mem.Header
	deadline := clock.Now().Add(stepPatience)
	for slot := range h.Seats {
		var seat layout.Seat
		absent := func() bool {
			seat = h.Seats[slot].Load()
			return seat == 0 || h.Badged(seat.Peer())
		}
		// One that is coming may be about to get its badge, and one that is going still writes.
		if absent() || s.dead(seat.Peer()) || seat != layout.Seat(seat.Peer()) && sleep.Poll(deadline.Sub(clock.Now()), absent) {
			continue
		}
		if seat != layout.Seat(seat.Peer()) {
			return fault.Passing(fault.InUsef("%s is joining or leaving, and may be of an earlier release; try again when it has finished",
				s.describe(seat.Peer())))
		}
		return fault.InUsef("%s is of an earlier release, which cannot share a segment whose objects end; let it exit, or upgrade it",
			s.describe(seat.Peer()))
	}
	return s.heap.Ended()
}

// dead asks the kernel. A peer that is alive to this one is retired first, since its openings are not recorded.
func (s *Store) dead(id layout.PeerID) bool { return s.host.Gone(id) && s.roster().Dead(id) }

// importAll turns the first directory into records.
func (s *Store) importAll() error {
	err := s.awaitBuilders()
	if err == nil {
		err = s.importRest()
	}
	if err == nil {
		s.Tidy()
	}
	return err
}

// resumeImport finishes an import that was cut short or put off, and says whether it has. It waits for no builder: each tidies when it ends.
func (s *Store) resumeImport() bool {
	h := s.mem.Header
	for slot := range h.Seats {
		if h.Lives[slot].Building().Load() != 0 && h.Alive(layout.PeerID(h.Seats[slot].Load())) {
			return false
		}
	}
	err := s.enrol()
	if err == nil {
		err = s.importRest()
	}
	s.Report(err)
	return err == nil
}

// importRest needs the builders to have ended. Each node that it frees serves the next, so it needs next to no room.
func (s *Store) importRest() error {
	for done := false; !done; {
		var cursor layout.Ref
		var next directory.Import
		err := s.heap.Update(func(t *txn.Tx) {
			if cursor = t.Ref(&s.books.Import); cursor != layout.AllImported {
				var err error
				next, err = directory.ImportAt(s.mem, cursor)
				t.Fail(err)
			}
		})
		if done = cursor == layout.AllImported; err == nil && !done {
			err = s.importOne(cursor, next)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// awaitBuilders waits for the calls that began to add to the first directory before the sealing.
func (s *Store) awaitBuilders() error {
	h := s.mem.Header
	deadline := clock.Now().Add(directory.Patience - stepPatience)
	for slot := range h.Seats {
		id := layout.PeerID(h.Seats[slot].Load())
		idle := func() bool { return h.Lives[slot].Building().Load() == 0 || !h.Alive(id) }
		if !sleep.Poll(deadline.Sub(clock.Now()), idle) && !s.host.Gone(id) {
			return fault.Passing(fault.InUsef(
				"%s has been creating an object since before anything was deleted here; try again when it has finished", s.describe(id)))
		}
	}
	return nil
}

// importOne does nothing if another peer has been quicker. What a node has beside a finished object is left for the sweep.
func (s *Store) importOne(cursor layout.Ref, i directory.Import) error {
	forRecord := s.hand(smallHand)
	defer forRecord.Unlock()
	var at layout.Offset
	if i.Object != 0 {
		var err error
		if at, _, err = forRecord.Take(shm.Request{Size: directory.RecordSize(i.Name)}); err != nil {
			return err
		}
	}
	forNode := s.hand(recordHand)
	defer forNode.Unlock()
	err := s.heap.Update(func(t *txn.Tx) {
		if t.Ref(&s.books.Import) != cursor {
			return
		}
		if i.Object != 0 && directory.SearchRecords(t, i.Name, false).Object == 0 {
			directory.AddRecord(t, at.Ref(), i.Name, i.Object, layout.Lasting)
			forRecord.Hold(t, shm.Extent{})
		}
		forNode.Hold(t, i.Node)
		t.Set(&s.books.Import, uint32(i.Next))
	})
	killpoint.At("seal/imported")
	return cmp.Or(err, forRecord.Free(), forNode.Free())
}
