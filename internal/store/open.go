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

// This file counts openings. Only a peer's first and last reach the segment. The first finds the name and sets the peer's
// bit in one transaction, and Delete sees no bit and takes the name in another, so one of the two comes first.

// Opening is an object that this peer has open.
type Opening struct {
	directory.Object
	name     name
	count    int
	recorded bool
	annexes  int        // how many of the object's this peer keeps
	attached Attachment // or nil
}

// Recorded says whether the segment knows of the opening. If not, the peer can keep no annex.
func (o *Opening) Recorded() bool { return o.recorded }

// Attachment is what all of a peer's handles on one object share.
type Attachment interface {
	// Detach comes before the last release.
	Detach()
}

// Accept returns an error if the object that has a name will not do.
type Accept func(*directory.Info) error

// nobody is in place of a slot.
const nobody = -1

// Lookup opens an existing object, or gives fs.ErrNotExist.
func (s *Store) Lookup(text string, hidden bool, accept Accept) (*Opening, error) {
	n := name{text, hidden}
	for {
		s.mu.Lock()
		o, err := s.openAgain(n, accept)
		s.mu.Unlock()
		if o != nil || err != nil {
			return o, err
		}
		if err := s.enrol(); err != nil && !errors.Is(err, fault.ErrNoSpace) {
			return nil, err
		}
		o, departed, doomed, err := s.openFirst(n, accept)
		if doomed != 0 {
			s.dismantle(doomed)
		}
		if departed == nobody {
			return o, err
		}
		// A temporary object must not outlive its last user by being found before that is settled.
		if err := s.settle(departed); err != nil {
			return nil, err
		}
	}
}

// openAgain returns nothing unless the peer has the name open.
func (s *Store) openAgain(n name, accept Accept) (*Opening, error) {
	o := s.open[n]
	if o == nil {
		return nil, nil
	}
	if err := accept(&o.Info); err != nil {
		return nil, err
	}
	o.count++
	return o, nil
}

// openFirst may instead return a slot whose desk must be settled first. Or it deletes a temporary object that nobody uses, and returns its record.
func (s *Store) openFirst(n name, accept Accept) (o *Opening, departed int, doomed layout.Ref, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if o, err = s.openAgain(n, accept); o != nil || err != nil {
		return o, nobody, 0, err
	}
	o = &Opening{name: n}
	departed = nobody
	var line layout.Ref // for the bits, once they are known to be missing
	hand, enrolled := &s.heap.Hands[recordHand], s.enrolled.Load()
	find := func(t *txn.Tx) {
		departed, doomed, o.recorded = nobody, 0, false
		p := directory.Search(t, n.text, n.hidden)
		if p.Object == 0 {
			t.Fail(fs.ErrNotExist)
			return
		}
		if p.Class != layout.Lasting && enrolled {
			if u := s.userOf(t, p.Object); u.departed != nobody || u.live == 0 {
				if departed = u.departed; departed == nobody {
					doomed = s.doom(t, p)
				}
				return
			}
		}
		if o.Info = p.Describe(t, n.text); !t.OK() {
			return
		}
		var err error
		if err = accept(&o.Info); err == nil {
			o.Mem, err = o.Memory(s.mem)
		}
		if t.Fail(err); err != nil || !enrolled {
			return
		}
		if o.recorded = directory.SetUser(t, p.Object, s.slot(), true); !o.recorded && line != 0 {
			directory.AddUsers(t, line, p.Object, s.slot(), true)
			hand.Hold(t, shm.Extent{})
			o.recorded = true
		}
	}
	s.temporaries++
	open := func() bool {
		err = s.heap.Update(find)
		return err == nil && !o.recorded && departed == nobody && doomed == 0
	}
	missing := open() || errors.Is(err, fault.ErrNoSpace) // the bits may lie beyond this process's addresses
	if err == nil && missing && enrolled {
		hand.Lock()
		var at layout.Offset
		// Openings may eat into what objects leave free, but leave some of it for waiters.
		at, _, err = hand.Take(shm.Request{Size: shm.SizeOf[layout.Users](), Spare: shm.Headroom / 2})
		if missing = errors.Is(err, fault.ErrNoSpace); err == nil {
			line = at.Ref()
			open()
			s.Report(hand.Free())
		}
		hand.Unlock()
	}
	if missing {
		enrolled = false
		err = s.openUnrecorded(o, find)
	}
	if err != nil {
		departed, doomed = nobody, 0
	} else if doomed != 0 {
		err = fs.ErrNotExist
	}
	if s.view.Closed() { // it may have committed
		return nil, nobody, 0, s.view.Err()
	}
	if err != nil || departed != nobody || o.Class == layout.Lasting {
		s.temporaries--
	}
	if err != nil || departed != nobody {
		return nil, departed, doomed, err
	}
	killpoint.At("opening/made")
	o.count, s.open[n] = 1, o
	return o, nobody, 0, nil
}

// openUnrecorded keeps a full segment's objects usable: the peer then counts as using every lasting one.
// A Delete that has missed the flag starts again, so the search that follows finds what stays.
func (s *Store) openUnrecorded(o *Opening, find func(*txn.Tx)) error {
	if s.unrecorded++; s.unrecorded == 1 {
		s.books.Unrecorded.Add(1)
		s.life().Badge().Set(layout.Unrecorded)
	}
	s.heap.Writer.Lock()
	err := s.heap.Writer.Interrupt(&s.books.Revision)
	s.heap.Writer.Unlock()
	if err == nil {
		err = s.heap.Update(find)
	}
	if err == nil && o.Class != layout.Lasting {
		err = fault.NoSpacef("there is no room to record the opening of a temporary object")
	}
	if err != nil {
		s.endUnrecorded()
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

// Attach returns the attachment of an object that the caller has open. If there is none, it is made.
func (s *Store) Attach(text string, fresh func(*Opening) Attachment) Attachment {
	s.mu.Lock()
	defer s.mu.Unlock()
	o := s.open[name{text: text}]
	if o == nil {
		return nil
	}
	if o.attached == nil {
		o.attached = fresh(o)
	}
	return o.attached
}

// Drop undoes one opening of a name, and says whether there was one.
func (s *Store) Drop(text string) bool { return s.release(name{text: text}) }

// Release undoes one opening.
func (s *Store) Release(o *Opening) { s.release(o.name) }

func (s *Store) release(n name) bool {
	s.mu.Lock()
	o := s.open[n]
	for ; o != nil && o.count == 1 && o.attached != nil; o = s.open[n] {
		attached := o.attached
		o.attached = nil
		s.mu.Unlock()
		attached.Detach()
		s.mu.Lock()
	}
	var doomed layout.Ref
	if o != nil {
		if o.count--; o.count == 0 {
			doomed = s.releaseLast(o)
		}
	}
	s.mu.Unlock()
	if doomed != 0 {
		s.dismantle(doomed)
	}
	return o != nil
}

// releaseLast returns the record of a temporary object that it has deleted.
func (s *Store) releaseLast(o *Opening) (doomed layout.Ref) {
	delete(s.open, o.name)
	s.host.Forget(o.Extent())
	if !o.recorded {
		s.endUnrecorded()
		return 0
	}
	var err error
	if o.annexes != 0 {
		err = s.orphan(s.slot(), func(_ *txn.Tx, parent layout.Ref) bool { return parent == o.Ref })
	}
	if err == nil {
		err = s.heap.Update(func(t *txn.Tx) {
			directory.SetUser(t, o.Ref, s.slot(), false)
			if doomed = 0; o.Class != layout.Lasting && !directory.Used(t, o.Ref) {
				doomed = s.doom(t, directory.SearchRecords(t, o.name.text, o.name.hidden))
			}
		})
	}
	killpoint.At("opening/undone")
	if s.Report(err); err != nil {
		return 0
	}
	if o.Class != layout.Lasting {
		s.temporaries--
	}
	return doomed
}

// Report keeps damage for Err, for a caller that has no error to return. What else went wrong is left for the peer's exit to settle.
func (s *Store) Report(err error) {
	if errors.Is(err, fault.ErrCorrupt) {
		s.view.Report(err)
	}
}
