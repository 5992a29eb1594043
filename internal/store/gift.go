package store

import (
	"cmp"
	"errors"
	"io/fs"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/sleep"
	"github.com/waitq/waitq/internal/txn"
)

// Gift is a hidden object that its creator opens for a second peer too. It stays for that
// one, whatever becomes of the creator, and goes as any temporary object does once both have left it.
type Gift struct {
	directory.Spec               // no other object may have had its name
	To             layout.PeerID // which may be the creator
	Spare          layout.Offset // what it must leave free, beyond what any object does
	Init           func(mem []byte)
	// Announce is part of the transaction that makes it, so To learns of every opening that it must undo.
	Announce func(*txn.Tx, *Opening)
}

// Give creates and opens a gift, in a sealed segment. It gives fs.ErrNotExist if the other peer has gone, or is going.
func (s *Store) Give(g *Gift) (*Opening, error) {
	if err := s.enrol(); err != nil {
		return nil, err
	}
	o, err := s.give(g)
	if errors.Is(err, fault.ErrNoSpace) && s.tidyNowAndThen() {
		return s.give(g)
	}
	return o, err
}

func (s *Store) give(g *Gift) (*Opening, error) {
	usersSize := shm.SizeOf[layout.Users]()
	start := usersSize + directory.RecordSize(g.Name)
	end := start + g.Footprint()
	r := shm.Request{Size: end, Spare: shm.Headroom + g.Spare}
	if g.To.Slot()/layout.UsersWidth != s.slot()/layout.UsersWidth {
		r.Size += usersSize
	}
	hand := s.handFor(r.Size)
	defer hand.Unlock()
	at, mem, err := hand.Take(r)
	if err != nil {
		return nil, err
	}
	g.Init(g.Write(mem[start:], nil, nil))
	killpoint.At("gift/written")
	o, err := s.publish(hand, &Want{Spec: g.Spec, Hidden: true}, layout.Hidden, at, func(t *txn.Tx, o *Opening) {
		switch o.count = 1; {
		case !directory.Keeps(t, g.To):
			t.Fail(fs.ErrNotExist)
			return
		case g.To == s.view.Self:
			o.count++
		case r.Size > end:
			directory.AddUsers(t, (at + end).Ref(), o.Ref, g.To.Slot(), true)
		default:
			directory.SetUser(t, o.Ref, g.To.Slot(), true)
		}
		g.Announce(t, o)
	})
	if o == nil {
		s.Report(hand.Free())
		err = cmp.Or(err, fault.Corruptf("the name of a new %s is taken", g.Kind))
	}
	return o, err
}

// Receive returns the opening that a gift's creator made for this peer. It needs no room.
func (s *Store) Receive(text string, accept Accept) (*Opening, error) {
	s.mu.Lock()
	o := s.open[name{text, true}]
	s.mu.Unlock()
	if o != nil { // it is this peer's own, and counted already
		return o, accept(&o.Info)
	}
	return s.Lookup(text, true, accept)
}

// Nudge makes the waiters of a queue test their conditions, after an atomic write such as a commit. Unlike a wake it takes no
// lock, so a giver that is stopped in it holds up no other giver.
func (s *Store) Nudge(at layout.Offset) {
	head := s.view.HeadAt(at)
	if head == nil || head.Count.Load() == 0 {
		return
	}
	s.view.BeginVisit()
	waiting, err := arena.Waiting(s.mem, head, at)
	s.view.Report(err)
	r := sleep.Rousal{View: s.view}
	for _, w := range waiting {
		r.Poke(w.Entry)
	}
	s.view.EndVisit()
	r.Flush()
}
