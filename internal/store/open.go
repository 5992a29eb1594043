package store

import (
	"errors"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/txn"
)

// This file counts openings. Only a peer's first (record.go) and its last release reach the segment.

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
		r := recording{Store: s, accept: accept}
		if o, err = r.try(n); o != nil || err != nil {
			return o, err
		}
		// A temporary object must not outlive its last user by being found before that is settled.
		if r.doomed != 0 {
			s.finish(r.doomed)
		} else if err := s.settle(r.departed); err != nil {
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
		s.finish(doomed)
	}
	return o != nil
}

// finish frees a temporary object. One that must wait in limbo is tried again soon, and after later ones, since no Delete may ever come.
func (s *Store) finish(doomed layout.Ref) {
	if !s.dismantle(doomed) {
		s.chores.deferred.Store(true)
	} else if !s.chores.deferred.Load() || !s.chores.deferred.Swap(false) {
		return
	}
	s.TidySoon()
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
