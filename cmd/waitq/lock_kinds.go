package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

// access is how a lock is to be held.
type access int

const (
	plain     access = iota // alone, and a new lock is a Mutex
	exclusive               // alone, and a new lock is an RWMutex
	shared
)

// lock is a Mutex, or one side of an RWMutex or of a key.
type lock interface {
	shmsync.Locker
	TryLock() bool
	OwnerDied() bool
	MarkConsistent()
}

// twoSided is an RWMutex or a key.
type twoSided interface {
	lock
	RLock(context.Context) error
	TryRLock() bool
	RUnlock()
}

// readLock is the readers' side.
type readLock struct{ twoSided }

func (r readLock) Lock(ctx context.Context) error { return r.RLock(ctx) }
func (r readLock) TryLock() bool                  { return r.TryRLock() }
func (r readLock) Unlock()                        { r.RUnlock() }

type keyLock struct {
	table *shmsync.LockTable
	key   string
}

func (k keyLock) Lock(ctx context.Context) error  { return k.table.Lock(ctx, k.key) }
func (k keyLock) TryLock() bool                   { return k.table.TryLock(k.key) }
func (k keyLock) Unlock()                         { k.table.Unlock(k.key) }
func (k keyLock) RLock(ctx context.Context) error { return k.table.RLock(ctx, k.key) }
func (k keyLock) TryRLock() bool                  { return k.table.TryRLock(k.key) }
func (k keyLock) RUnlock()                        { k.table.RUnlock(k.key) }
func (k keyLock) OwnerDied() bool                 { return k.table.OwnerDied(k.key) }
func (k keyLock) MarkConsistent()                 { k.table.MarkConsistent(k.key) }

func (l *lockRun) openLock() (err error) {
	if l.keyed {
		table, err := shmsync.OpenLockTable(l.seg, l.name)
		l.held = l.sideOf(keyLock{table, l.key})
		return err
	}
	first := func() (lock, error) { return shmsync.OpenMutex(l.seg, l.name) }
	second := func() (lock, error) {
		rw, err := shmsync.OpenRWMutex(l.seg, l.name)
		return l.sideOf(rw), err
	}
	if l.access != plain {
		first, second = second, first
	}
	if l.held, err = first(); errors.Is(err, waitq.ErrMismatch) && l.access != shared {
		if other, otherErr := second(); !errors.Is(otherErr, waitq.ErrMismatch) {
			l.held, err = other, otherErr
		}
	}
	if errors.Is(err, waitq.ErrMismatch) && l.access == shared {
		err = fmt.Errorf("%w (where there are readers, writers need -x)", err)
	}
	return err
}

func (l *lockRun) sideOf(both twoSided) lock {
	if l.access == shared {
		return readLock{both}
	}
	return both
}
