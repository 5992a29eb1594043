package store

import (
	"errors"
	"io/fs"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// This file is a peer's first opening of a name. That finds the object and sets the peer's bit in one
// transaction, and Delete sees no bit and takes the name in another, so one of the two comes first.

// recording is one try at it.
type recording struct {
	*Store
	accept  Accept
	opening *Opening
	writes  bool       // it may commit
	line    layout.Ref // in the hand for records, for the object's bits

	// What it found in place of an object to open: a temporary one that no live peer uses.
	departed int        // a user's slot whose desk must be settled, or nobody
	doomed   layout.Ref // or else the record, which it has deleted
}

// try returns neither an opening nor an error if it has set departed or doomed.
func (r *recording) try(n name) (*Opening, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if o, err := r.openAgain(n, r.accept); o != nil || err != nil {
		return o, err
	}
	o := &Opening{name: n, count: 1}
	r.opening, r.writes = o, r.enrolled.Load()
	err := r.heap.Update(r.find)
	if err == nil && r.found() && !o.recorded && r.writes {
		err = r.findWithLine()
	}
	// The lack may also be of addresses, for bits that lie far out.
	if errors.Is(err, fault.ErrNoSpace) || err == nil && r.found() && !o.recorded {
		err = r.findUnrecorded()
	}
	if r.view.Err() != nil {
		r.temporaries++ // it may have committed
		return nil, r.view.Err()
	}
	if err != nil || !r.found() {
		return nil, err
	}
	killpoint.At("opening/made")
	if r.open[n] = o; o.Class != layout.Lasting {
		r.temporaries++
	}
	return o, nil
}

func (r *recording) found() bool { return r.departed == nobody && r.doomed == 0 }

func (r *recording) find(t *txn.Tx) {
	o := r.opening
	r.departed, r.doomed, o.recorded = nobody, 0, false
	p := directory.Search(t, o.name.text, o.name.hidden)
	if p.Object == 0 {
		t.Fail(fs.ErrNotExist)
		return
	}
	if p.Class != layout.Lasting && r.writes {
		if u := r.userOf(t, p.Object); u.live == 0 {
			if r.departed = u.departed; r.departed == nobody {
				r.doomed = r.doom(t, p)
			}
			return
		}
	}
	if o.Info = p.Describe(t, o.name.text); !t.OK() {
		return
	}
	err := r.accept(&o.Info)
	if err == nil {
		o.Mem, err = o.Memory(r.mem)
	}
	if t.Fail(err); err != nil || !r.writes {
		return
	}
	if o.recorded = directory.SetUser(t, p.Object, r.slot(), true); !o.recorded && r.line != 0 {
		directory.AddUsers(t, r.line, p.Object, r.slot(), true)
		r.heap.Hands[recordHand].Hold(t, shm.Extent{})
		o.recorded = true
	}
}

// findWithLine is for an object that has no bit for this peer yet.
func (r *recording) findWithLine() error {
	hand := r.hand(recordHand)
	defer hand.Unlock()
	// Openings may eat into what objects leave free, but leave some of it for waiters.
	at, _, err := hand.Take(shm.Request{Size: shm.SizeOf[layout.Users](), Spare: shm.Headroom / 2})
	if err != nil {
		return err
	}
	r.line = at.Ref()
	err = r.heap.Update(r.find)
	r.Report(hand.Free())
	return err
}

// findUnrecorded keeps a full segment's objects usable: the peer then counts as using every lasting one.
// A Delete that has missed the flag starts again, so the search that follows finds what stays.
func (r *recording) findUnrecorded() error {
	if r.unrecorded++; r.unrecorded == 1 {
		r.books.Unrecorded.Add(1)
		r.life().Badge().Set(layout.Unrecorded)
	}
	r.heap.Writer.Lock()
	err := r.heap.Writer.Interrupt(&r.books.Revision)
	r.heap.Writer.Unlock()
	if r.writes = false; err == nil {
		err = r.heap.Update(r.find)
	}
	if err == nil && r.opening.Class != layout.Lasting {
		err = fault.NoSpacef("there is no room to record the opening of a temporary object")
	}
	if err != nil {
		r.endUnrecorded()
	}
	return err
}

func (s *Store) endUnrecorded() {
	if s.unrecorded--; s.unrecorded == 0 {
		s.life().Badge().Clear(layout.Unrecorded)
		s.books.Unrecorded.Add(^uint32(0))
	}
}

// Admit sees that another peer's opening of an object that this one has open will need no room, and says whether it could.
func (s *Store) Admit(o *Opening, id layout.PeerID) (admitted bool) {
	if id.Slot()/layout.UsersWidth == s.slot()/layout.UsersWidth {
		return true
	}
	hand := s.hand(smallHand)
	defer hand.Unlock()
	at, _, err := hand.Take(shm.Request{Size: shm.SizeOf[layout.Users]()})
	if err == nil {
		err = s.heap.Update(func(t *txn.Tx) {
			if !directory.HasUsers(t, o.Ref, id.Slot()) {
				directory.AddUsers(t, at.Ref(), o.Ref, id.Slot(), false)
				hand.Hold(t, shm.Extent{})
			}
		})
		s.Report(hand.Free())
	}
	s.Report(err)
	return err == nil
}
