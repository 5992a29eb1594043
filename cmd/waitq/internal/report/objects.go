package report

import (
	"cmp"
	"errors"
	"slices"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// An observer has no opening, so an object may be deleted under it, and its memory become
// anything. What it has read of one, damage included, counts only if the object is still there afterwards.

// objects returns the users' finished objects, in no useful order.
func objects(m *shm.Mapping) ([]directory.Info, error) {
	all, err := directory.Objects(m)
	return slices.DeleteFunc(all, hidden), err
}

func hidden(o directory.Info) bool { return o.Class == layout.Hidden }

// incarnation tells apart the objects that have had one name. A place does not, since the next often gets the same.
type incarnation struct {
	object layout.Ref
	stamp  layout.Stamped // of its record's tag, which is random and changes only at deletion; zero in the first directory
}

func search(t *txn.Tx, o directory.Info) (directory.Place, incarnation) {
	p := directory.Search(t, o.Name, hidden(o))
	if p.Record == 0 {
		return p, incarnation{object: p.Object}
	}
	return p, incarnation{p.Object, txn.At[layout.Record](t, p.Record.Ref()).Tag.Load()}
}

// sighting is an object as it was at one moment.
type sighting struct {
	object      directory.Info
	incarnation incarnation
}

// sight returns the object that has a listed one's name now. Its Ref is zero if there is none.
func sight(m *shm.Mapping, listed directory.Info) (s sighting, err error) {
	err = txn.View(m, &m.Header.Books.Revision, func(t *txn.Tx) {
		s = sighting{}
		if p, now := search(t, listed); p.Object != 0 {
			s = sighting{p.Describe(t, listed.Name), now}
		}
	})
	return s, err
}

// revisit says whether the object has lasted since the sighting and, if so, which peers have it open.
func (s sighting) revisit(m *shm.Mapping) (lasted bool, users []layout.PeerID, err error) {
	err = txn.View(m, &m.Header.Books.Revision, func(t *txn.Tx) {
		_, now := search(t, s.object)
		if lasted, users = now == s.incarnation, nil; lasted {
			directory.EachUser(t, s.object.Ref, func(slot int) bool {
				if id := directory.OwnerOf(t, slot); id != 0 {
					users = append(users, id)
				}
				return true
			})
		}
	})
	slices.SortFunc(users, cmp.Compare)
	return lasted, users, unlessUnmapped(err)
}

// unlessUnmapped forgives what this process has no addresses for. The rest of a report is still of use.
func unlessUnmapped(err error) error {
	if errors.Is(err, fault.ErrNoSpace) {
		return nil
	}
	return err
}

// guarded is for a read of memory that may have been freed, which faults on a full file system.
func guarded(read func() error) (err error) {
	if shm.Guard(func() { err = read() }) {
		return errCutShort
	}
	return err
}
