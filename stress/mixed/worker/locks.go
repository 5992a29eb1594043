package main

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

type lock interface {
	shmsync.Locker
	TryLock() bool
	OwnerDied() bool
	MarkConsistent()
}

type documentState struct {
	seats        seats
	begun, ended uint64
	repairs      int
}

// document is two plain words under a lock. Only a death, which OwnerDied must report, may leave them unequal.
type document struct {
	*documentState
	seg  *waitq.Segment
	lock lock
}

func openDocument(s *waitq.Segment, l lock) (document, error) {
	state, err := waitq.Var[documentState](s, "document")
	return document{state, s, l}, err
}

func openQueueLock(s *waitq.Segment) (workload, error) {
	q, queueErr := s.Queue("lock")
	d, err := openDocument(s, q)
	return workload{step: d.write, audit: d.audit}, cmp.Or(queueErr, err)
}

func openMutex(s *waitq.Segment) (workload, error) {
	m, mutexErr := shmsync.OpenMutex(s, "mutex")
	d, err := openDocument(s, m)
	return workload{step: d.write, audit: d.audit}, cmp.Or(mutexErr, err)
}

func openRWMutex(s *waitq.Segment) (workload, error) {
	m, mutexErr := shmsync.OpenRWMutex(s, "rwmutex")
	d, err := openDocument(s, m)
	return workload{audit: d.audit, step: func(a *actor) error {
		if chance(2) {
			return d.write(a)
		}
		if !chance(4) || !m.TryRLock() {
			if err := m.RLock(a.ctx); err != nil {
				return err
			}
		}
		defer m.RUnlock()
		return d.seats.sit(s, a, 1, actors, func() error { a.midway(); return d.whole() })
	}}, cmp.Or(mutexErr, err)
}

func (d document) whole() error {
	if d.begun != d.ended && !d.lock.OwnerDied() {
		return fmt.Errorf("%d updates have begun and %d have ended, and OwnerDied is false", d.begun, d.ended)
	}
	return nil
}

func (d document) write(a *actor) error {
	if !chance(4) || !d.lock.TryLock() {
		if err := d.lock.Lock(a.ctx); err != nil {
			return err
		}
	}
	defer d.lock.Unlock()
	return d.seats.sit(d.seg, a, actors, actors, func() error {
		if err := d.whole(); err != nil {
			return err
		}
		if d.ended = d.begun; d.lock.OwnerDied() {
			d.lock.MarkConsistent()
			d.repairs++
		}
		d.begun++
		a.midway()
		d.ended++
		return nil
	})
}

func (d document) audit(killed int) error {
	if !d.lock.TryLock() {
		return errors.New("every worker has gone, but the lock is not free")
	}
	defer d.lock.Unlock()
	if d.repairs > killed*peersEach {
		return fmt.Errorf("OwnerDied was true %d times, for %d dead peers", d.repairs, killed*peersEach)
	}
	return d.whole()
}

func openSemaphore(s *waitq.Segment) (workload, error) {
	const permits = 5
	sem, semErr := shmsync.OpenSemaphore(s, "semaphore", permits)
	table, err := waitq.Var[seats](s, "seats")
	return workload{step: func(a *actor) error {
		n := 1 + rand.Int64N(permits)
		if !chance(4) || !sem.TryAcquire(n) {
			if err := sem.Acquire(a.ctx, n); err != nil {
				return err
			}
		}
		defer sem.Release(n)
		return table.sit(s, a, uint64(n), permits, func() error { a.midway(); return nil })
	}, audit: func(int) error {
		if !sem.TryAcquire(permits) {
			return fmt.Errorf("only %d of %d permits came back", sem.Available(), permits)
		}
		return nil
	}}, cmp.Or(semErr, err)
}
