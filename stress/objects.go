package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

// Objects of many sizes are created, used, released and deleted under a few names, so that their memory keeps changing hands.
var _ = register(scenario{name: "objects", drains: true, barges: true, open: openTenants, audit: auditObjects})

const (
	objectNames     = 24 // of each sort
	temporaryPrefix = "temporary "
	registryName    = "registry"
)

// registry is the one object that lasts, in which the users of the others can see each other.
type registry struct {
	births  atomic.Uint64
	holders [2 * objectNames]atomic.Uint64 // of each name's Mutex
	leases  [maxProcs * crowd]lease
}

// lease is the parcel that one goroutine has open.
type lease struct {
	peer  atomic.Uint64
	birth atomic.Uint64
}

func openTenants(w *worker) (step, error) {
	shared, registryErr := waitq.Var[registry](w.Segment, registryName)
	passing, err := w.join(waitq.Temporary()) // it ends with the process
	return func(a *actor) error {
		t := tenant{actor: a, Segment: w.Segment, registry: shared, number: a.IntN(1 + a.IntN(objectNames))}
		t.lease, t.others = &shared.leases[w.index*crowd+a.index], shared.leases[:w.procs*crowd]
		var lifetime waitq.Option
		if a.chance(2) {
			t.Segment, t.prefix, t.number, lifetime = passing, temporaryPrefix, t.number+objectNames, waitq.Temporary()
		}
		if !a.chance(128) {
			return t.act(t.Release)
		}
		// A visitor leaves its opening to Close.
		var err error
		if t.Segment, err = w.join(lifetime); err != nil {
			return err
		}
		err = t.act(func(string) {})
		return cmp.Or(t.Close(), err)
	}, cmp.Or(registryErr, err)
}

// tenant is one step.
type tenant struct {
	*actor
	*waitq.Segment
	registry *registry
	lease    *lease
	others   []lease
	prefix   string
	number   int
}

func (t tenant) act(release func(name string)) error {
	sort, use := "parcel", t.useParcel
	if t.chance(3) {
		sort, use = "mutex", t.useMutex
	}
	name := fmt.Sprint(t.prefix, sort, " ", t.number)
	if err := use(name, release); err != nil || t.chance(2) {
		return err
	}
	if err := t.Delete(name); !errors.Is(err, waitq.ErrInUse) && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// useMutex keeps its mark outside the Mutex, so two of them under one name would show.
func (t tenant) useMutex(name string, release func(string)) error {
	m, err := shmsync.OpenMutex(t.Segment, name)
	if err != nil {
		return err
	}
	defer release(name)
	if err := m.Lock(t.ctx); err != nil {
		return err
	}
	defer m.Unlock()
	return exclusively(t.Segment, &t.registry.holders[t.number], t.dawdle)
}

func (t tenant) useParcel(name string, release func(string)) error {
	p, err := t.openParcel(name)
	if err != nil {
		return err
	}
	defer release(name)
	birth := p.birth
	if birth.number() != t.number {
		return fmt.Errorf("%q has the memory of parcel %d", name, birth.number())
	}
	t.lease.birth.Store(0) // a killed worker's
	t.lease.peer.Store(uint64(t.Self()))
	t.lease.birth.Store(uint64(birth))
	defer t.lease.birth.Store(0)
	if err := cmp.Or(p.whole(name, birth), t.soleOfItsName(name, birth)); err != nil {
		return err
	}
	if t.chance(8) {
		if err := t.Delete(name); !errors.Is(err, waitq.ErrInUse) {
			return errors.Join(fmt.Errorf("peer %d has %q open, and Delete did not say so", t.Self(), name), err)
		}
	}
	err = p.occupy(t.actor, t.Segment)
	return cmp.Or(p.whole(name, birth), err)
}

// openParcel takes the size that it finds, or else chooses one.
func (t tenant) openParcel(name string) (parcel, error) {
	for {
		mem, err := t.Lookup(parcelKind, name)
		if errors.Is(err, fs.ErrNotExist) {
			size, b := parcelHeaderSize+8*t.IntN(8<<t.IntN(1+t.IntN(15))), newBirth(t.registry.births.Add(1), t.number)
			mem, err = t.Object(parcelKind, name, size, func(mem []byte) { stampParcel(mem, b) })
		}
		if err == nil {
			return parcelOf(mem), nil
		}
		if !errors.Is(err, waitq.ErrMismatch) { // which is another's choice
			return parcel{}, err
		}
	}
}

// soleOfItsName reads each lease twice, since a killed worker's may get a live peer in between.
func (t tenant) soleOfItsName(name string, mine birth) error {
	for i := range t.others {
		l := &t.others[i]
		if theirs := birth(l.birth.Load()); theirs != 0 && theirs != mine && theirs.number() == mine.number() {
			if peer := waitq.PeerID(l.peer.Load()); t.Alive(peer) && birth(l.birth.Load()) == theirs {
				return fmt.Errorf("peers %d and %d have different objects open as %q", t.Self(), peer, name)
			}
		}
	}
	return nil
}

func auditObjects(s *waitq.Segment) error {
	for _, o := range s.Objects() {
		if strings.HasPrefix(o.Name, temporaryPrefix) {
			return fmt.Errorf("%q has outlived its users", o.Name)
		}
		if err := s.Delete(o.Name); err != nil {
			return err
		}
	}
	if left := s.Objects(); len(left) > 0 {
		return fmt.Errorf("every object was deleted, and these are left: %+v", left)
	}
	return s.Check()
}
