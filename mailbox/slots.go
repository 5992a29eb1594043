package mailbox

import (
	"fmt"
	"unsafe"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/prefetch"
	"github.com/waitq/waitq/internal/shape"
)

// This file moves slots between the two rings, and has no lock:
//
//	free ring --take--> Claimed --list--> queued ring --take--> Claimed or Handling --list--> free ring
//
// Each move is one compare-and-swap, and in between the slot names its owner; [shape.SlotState] has
// the table. The swap in list is also the fence that Queue.Active needs. Neither swap can succeed on
// zeros, so one that succeeds came before any Close of the segment, and so did all that led up to it.

// held is a slot that this peer owns.
type held struct {
	*shape.Slot
	index int
}

// take makes the slot at the front of r this peer's, unless another has been quicker.
func (m *Mailbox) take(r *shape.Ring, front shape.Listing, phase shape.SlotPhase) bool {
	if !front.Slot.State.CompareAndSwap(front.State, phase.OwnedBy(m.self)) {
		m.giveWay(r, front.At)
		return false
	}
	killpoint.At("mailbox/taken")
	r.Hints.Front.Put(front.At + shape.Step)
	// The rest is only for speed (pace.go), and is here to save a call. A slot's body begins in its second cache line.
	if next := unsafe.Pointer(r.Peek(front.At + batch)); next != nil && r == &m.box.Free {
		prefetch.WriteWrite(next)
	} else if next != nil {
		prefetch.WriteRead(next)
	}
	if front.At%batch == 0 {
		prefetch.Read(unsafe.Pointer(r.Cell(front.At + 2*batch)))
	}
	return true
}

// notice says whether listing a slot wakes one that waits for it.
type notice bool

const waking, quietly notice = true, false

// list puts s at the end of a phase's ring. It refuses a new message, and keeps the slot, after a Stop.
func (m *Mailbox) list(s held, phase shape.SlotPhase, how notice) (listed bool, err error) {
	r := m.box.RingOf(phase)
	s.Mover.Put(m.self)
	for {
		at, spare, err := r.End()
		if err != nil {
			return false, m.explain(err)
		}
		if phase == shape.Sent && m.stopped() { // after the cell was read: see seal
			return false, nil
		}
		s.State.Put(phase.At(at))
		killpoint.At("mailbox/proposed")
		if r.Cell(at).CompareAndSwap(spare, r.Naming(s.index, at)) {
			killpoint.At("mailbox/listed")
			r.Hints.End.Put(at + shape.Step)
			if at%batch == 0 {
				fetchCells(r, at)
			}
			switch {
			case how == quietly:
			case phase != shape.Vacant:
				if m.receivers.Active() {
					m.receivers.Wake()
				}
			case m.stopped():
				m.wakeAll() // that may have been the last message
			case m.senders.Active():
				m.senders.Wake()
			}
			return true, nil
		}
	}
}

// seal sees that no more messages are sent, once Stopped is set.
//
//	sender (list)            seal
//	read the cell at the end find Stopped set
//	find Stopped clear       read the cell at the end
//	swap the cell            swap the cell
//
// The sender's cell is this one or an earlier one, so after seal it has been swapped or cannot be.
func (m *Mailbox) seal() error {
	at, spare, err := m.box.Queued.End()
	if err != nil {
		return m.explain(err)
	}
	if spare&shape.Sealed == 0 {
		m.box.Queued.Cell(at).CompareAndSwap(spare, spare|shape.Sealed)
		killpoint.At("mailbox/sealed")
	}
	return nil
}

// free gives s back to the senders.
func (m *Mailbox) free(s held) error {
	_, err := m.list(s, shape.Vacant, waking)
	return err
}

// enqueue gives s to the receivers, as Sent or Returned.
func (m *Mailbox) enqueue(s held, phase shape.SlotPhase) (listed bool, err error) {
	m.race.Release()
	return m.list(s, phase, waking)
}

// reclaim lists the slots that peers have left behind, if any user has gone. It says whether there were any.
func (m *Mailbox) reclaim() (found bool, err error) {
	users := m.box.Users.InUse()
	for i := range users {
		if m.unsettled(users[i].Load()) {
			return m.reclaimSlow()
		}
	}
	return false, nil
}

// anyGone is for a call that is about to fail. It says whether a user has gone, though nobody may have heard of it yet.
func (m *Mailbox) anyGone() bool {
	users, gone := m.box.Users.InUse(), false
	for i := range users {
		id := users[i].Load().Peer()
		gone = id != 0 && m.obj.Gone(id) || gone
	}
	return gone
}

func (m *Mailbox) unsettled(user shape.Member) bool {
	return user != 0 && (user&shape.Heir != 0 || !m.obj.Alive(user.Peer()))
}

// reclaimSlow can run in many peers at once. Each is itself a user, so
// whatever it is killed holding will be found in the same way.
func (m *Mailbox) reclaimSlow() (found bool, err error) {
	// Only those that had gone before the search began can be forgotten after it.
	type change struct{ from, to shape.Member }
	changes := map[int]change{}
	users := m.box.Users.InUse()
	for i := range users {
		switch user := users[i].Load(); {
		case user != 0 && !m.obj.Alive(user.Peer()):
			changes[i] = change{user, 0}
		case user&shape.Heir != 0:
			changes[i] = change{user, user &^ shape.Heir}
		}
	}
	census, err := m.box.Census()
	if err != nil {
		return false, m.explain(err)
	}
	for i := range census.Others() {
		var moved bool
		moved, err = m.rescue(held{m.box.Slot(i), i})
		if found = found || moved; err != nil {
			break
		}
	}
	if found {
		m.wakeAll() // they may have looked while this peer had the slots
	}
	if err != nil {
		return found, err
	}
	for i, c := range changes {
		users[i].CompareAndSwap(c.from, c.to)
		killpoint.At("mailbox/forgot")
	}
	return found, nil
}

// rescue lists s if it belongs to a peer that has gone. It wakes nobody: behind a stopped peer, each wake would wait.
func (m *Mailbox) rescue(s held) (moved bool, err error) {
	for !moved {
		state := s.State.Load()
		phase := state.Phase()
		switch r := m.box.RingOf(phase); {
		case r != nil:
			// The cell is read when the mover can no longer fill it. The state is read
			// again in case the slot was listed, taken, and its cell filled anew.
			mover := s.Mover.Load()
			if m.obj.Alive(mover) || r.Lists(s.index, state.Position()) || s.State.Load() != state {
				return false, nil
			}
			moved = s.Mover.CompareAndSwap(mover, m.self)
		case phase != shape.Claimed && phase != shape.Handling:
			return false, m.explain(fmt.Errorf("%w: slot %d has the state %#x", waitq.ErrCorrupt, s.index, state))
		case m.obj.Alive(state.Owner()):
			return false, nil
		default:
			moved = s.State.CompareAndSwap(state, phase.OwnedBy(m.self))
		}
		if moved {
			killpoint.At("mailbox/adopted")
			if phase == shape.Handling || phase == shape.Returned {
				_, err = m.list(s, shape.Returned, quietly)
			} else {
				_, err = m.list(s, shape.Vacant, quietly)
			}
		}
	}
	return true, err
}
