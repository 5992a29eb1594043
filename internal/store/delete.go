package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// user is what keeps an object in use. A live peer comes before a departed one.
type user struct {
	live     layout.PeerID
	departed int // a slot whose desk is yet to be settled, or nobody
}

func (s *Store) userOf(t *txn.Tx, object layout.Ref) user {
	u := user{departed: nobody}
	directory.EachUser(t, object, func(slot int) bool {
		if u.live = directory.OwnerOf(t, slot); u.live != 0 {
			u.departed = nobody
		} else {
			u.departed = slot
		}
		return u.live == 0
	})
	return u
}

// unrecordedUser returns another peer that counts as using every lasting object, or zero.
func (s *Store) unrecordedUser() layout.PeerID {
	h := s.mem.Header
	if s.books.Unrecorded.Load() == 0 {
		return 0
	}
	for slot := range h.Seats {
		id := layout.PeerID(h.Seats[slot].Load())
		if slot != s.slot() && h.Alive(id) && h.Badged(id) && h.Lives[slot].Badge().Load()&layout.Unrecorded != 0 {
			return id
		}
	}
	return 0
}

// Users returns how many slots have an object open that this peer has, or zero if it cannot tell.
func (s *Store) Users(text string) (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if o := s.open[name{text: text}]; o != nil {
		s.Report(s.heap.Update(func(t *txn.Tx) {
			n = 0
			directory.EachUser(t, o.Ref, func(int) bool { n++; return true })
		}))
	}
	return n
}

// Delete takes a name away, and frees its object.
func (s *Store) Delete(text string) error { return s.DeleteIf(text, nil) }

// DeleteIf is Delete for an object that accept, unless it is nil, accepts at the moment of deletion. It opens nothing.
func (s *Store) DeleteIf(text string, accept Accept) error {
	deskless := s.enrol()
	if deskless != nil && !errors.Is(deskless, fault.ErrNoSpace) {
		return deskless
	}
	for {
		var p directory.Place
		var u user
		var everything bool
		var doomed layout.Ref
		s.mu.Lock()
		own := s.open[name{text: text}] != nil
		err := s.heap.Update(func(t *txn.Tx) {
			if p, doomed = directory.Search(t, text, false), 0; p.Object == 0 {
				t.Fail(fs.ErrNotExist)
				return
			}
			if accept != nil {
				if info := p.Describe(t, text); t.OK() {
					t.Fail(accept(&info))
				}
				if !t.OK() {
					return
				}
			}
			u = s.userOf(t, p.Object)
			if everything = u.live == 0 && p.Class == layout.Lasting; everything {
				u.live = s.unrecordedUser()
			}
			// The first directory must lose the name first, even if a record hides it there.
			if !own && u == (user{departed: nobody}) && deskless == nil && directory.SearchFirst(t, text) == 0 {
				doomed = s.doom(t, p)
			}
		})
		s.mu.Unlock()
		switch {
		case err != nil:
		case doomed != 0:
			s.dismantle(doomed)
			s.tidyNowAndThen()
			return nil
		case own:
			err = fault.InUsef("%s, which is this one, has it open", s.describe(s.view.Self))
		case u.live != 0 && s.host.Gone(u.live):
		case u.live != 0 && everything:
			err = fault.InUsef("%s may have it open: it has opened objects when there was no room to record which", s.describe(u.live))
		case u.live != 0:
			err = fault.InUsef("%s has it open", s.describe(u.live))
		case deskless != nil:
			err = deskless
		case u.departed != nobody:
			err = s.settle(u.departed)
		default:
			if err = s.seal(); err == nil {
				err = s.importAll()
			}
		}
		if err != nil {
			return err
		}
	}
}

// describe names a peer in an error.
func (s *Store) describe(id layout.PeerID) string {
	if p, known, err := liveness.Describe(s.mem, id); known && err == nil {
		return fmt.Sprintf("peer %d (PID %d, %q)", id, p.PID, p.Command)
	}
	return fmt.Sprintf("peer %d", id)
}

// doom is the moment of deletion: the record leaves the directory, and becomes an annex of this peer's.
func (s *Store) doom(t *txn.Tx, p directory.Place) layout.Ref {
	if p.Record == 0 {
		t.Fail(fault.Corruptf("an open object has lost its name"))
		return 0
	}
	p.Tree.Remove(t, p.Record)
	s.annexes().Insert(t, txn.KeyOf(uint32(s.keeper()), p.Record.Ref()))
	return p.Record.Ref()
}

// dismantle frees the object of a record that this peer has doomed, or else leaves it in limbo.
func (s *Store) dismantle(record layout.Ref) (freed bool) {
	killpoint.At("delete/doomed")
	var n directory.Node
	err := s.heap.Update(func(t *txn.Tx) { n = directory.ReadRecord(t, record) })
	if err == nil {
		// Nothing waits on a key's line but ticket holders, which are not linked.
		if freed = n.Object.Class == layout.Hidden && n.Object.Kind == layout.KindKeyLine || layout.Offset(n.Object.Size) < shm.SizeOf[layout.Head](); !freed {
			freed, err = s.strays.clear(s, n.Object.Extent())
		}
	}
	if freed {
		err = s.freeParts(record, n)
	}
	if !freed || err != nil {
		err = cmp.Or(err, s.heap.Update(func(t *txn.Tx) { s.pass(t, txn.KeyOf(uint32(s.keeper()), record), layout.Limbo) }))
		killpoint.At("delete/deferred")
	}
	s.Report(err)
	return freed && err == nil
}

// freeParts frees an object's annexes and bits, and last the object with its record, which must go in one step.
func (s *Store) freeParts(record layout.Ref, n directory.Node) error {
	name, object := n.Parts[0], n.Parts[1]
	hand := s.handFor(object.Size)
	defer hand.Unlock()
	var second *heap.Hand // for a record that lies apart
	if name.End() != object.At {
		second = s.hand(recordHand)
		defer second.Unlock()
	}
	for last := false; !last; {
		err := s.heap.Update(func(t *txn.Tx) {
			if last = s.gatherExtras(t, hand, n.Object.Ref); !last {
				return
			}
			if second == nil {
				last = hand.Gather(t, shm.Extent{At: name.At, Size: name.Size + object.Size})
			} else if last = hand.Gather(t, object); last {
				second.Hold(t, name)
			}
			if last {
				s.annexes().Remove(t, txn.KeyOf(uint32(s.keeper()), record))
			}
		})
		killpoint.At("delete/gathered")
		if err = cmp.Or(err, hand.Free()); err != nil {
			return err
		}
	}
	if second != nil {
		return second.Free()
	}
	return nil
}

// gatherExtras moves one of an object's annexes or bits to an empty hand, and says whether none is left.
func (s *Store) gatherExtras(t *txn.Tx, hand *heap.Hand, object layout.Ref) (none bool) {
	if k := s.annexes().Ceiling(t, txn.KeyOf(uint32(object), 0)); k != 0 && k.Tag()-uint32(object) <= 1 {
		hand.Hold(t, s.unlink(t, k))
		return false
	}
	tree, tag := directory.UsersTree(t, object)
	var first, more layout.Ref
	tree.Each(t, tag, func(ref layout.Ref) bool { first, more = ref, first; return more == 0 })
	if first != 0 {
		tree.Remove(t, txn.KeyOf(tag, first))
		hand.Hold(t, shm.Extent{At: first.Offset(), Size: shm.SizeOf[layout.Users]()})
	}
	return more == 0
}
