package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

type tokenState struct {
	seats seats
	owner atomic.Uint64 // a PeerID
}

// token is a lock as a user would build one, on a queue, a Cond or a SleepTable.
type token struct {
	*tokenState
	seg *waitq.Segment
}

func openToken(s *waitq.Segment) (token, error) {
	state, err := waitq.Var[tokenState](s, "token")
	return token{state, s}, err
}

func (t token) free() bool { return !t.seg.Alive(waitq.PeerID(t.owner.Load())) }

func (t token) claim() bool {
	for owner := t.owner.Load(); !t.seg.Alive(waitq.PeerID(owner)); owner = t.owner.Load() {
		if t.owner.CompareAndSwap(owner, uint64(t.seg.Self())) {
			return true
		}
	}
	return false
}

// use follows a claim, and gives the token up.
func (t token) use(a *actor) error {
	defer t.owner.Store(0)
	return t.seats.sit(t.seg, a, 1, 1, func() error { a.midway(); return nil })
}

func (t token) audit(int) error {
	if !t.claim() {
		return errors.New("every worker has gone, but the token is not free")
	}
	return nil
}

func openTokens(s *waitq.Segment) (workload, error) {
	q, queueErr := s.Queue("queue")
	t, err := openToken(s)
	return workload{audit: t.audit, step: func(a *actor) error {
		kind := waitq.Exclusive()
		if chance(16) {
			kind = waitq.WaitOption{}
		}
		if err := q.Wait(a.ctx, t.claim, kind, waitq.WatchExits()); err != nil {
			return err
		}
		err := t.use(a)
		if chance(64) {
			q.WakeAll()
		} else {
			q.Wake()
		}
		return err
	}}, cmp.Or(queueErr, err)
}

// monitor hands a token on under a Mutex.
type monitor struct {
	token
	mutex   *shmsync.Mutex
	sleep   func(context.Context) error
	wake    func()
	wakeAll func()
}

func openMonitor(s *waitq.Segment) (*monitor, error) {
	mutex, mutexErr := shmsync.OpenMutex(s, "mutex")
	t, err := openToken(s)
	return &monitor{token: t, mutex: mutex}, cmp.Or(mutexErr, err)
}

func openCond(s *waitq.Segment) (workload, error) {
	m, monitorErr := openMonitor(s)
	cond, err := shmsync.OpenCond(s, "cond", m)
	m.sleep, m.wake, m.wakeAll = cond.Wait, cond.Signal, cond.Broadcast
	return workload{step: m.step, audit: m.audit}, cmp.Or(monitorErr, err)
}

func openSleepTable(s *waitq.Segment) (workload, error) {
	const channel = 0xfeedface // both builds must find the same bucket for it
	m, monitorErr := openMonitor(s)
	table, err := shmsync.OpenSleepTable(s, "table")
	m.sleep = func(ctx context.Context) error { return table.Sleep(ctx, channel, m) }
	m.wake = func() { table.Wakeup(channel) }
	m.wakeAll = m.wake
	return workload{step: m.step, audit: m.audit}, cmp.Or(monitorErr, err)
}

// Lock is for a sleeper.
func (m *monitor) Lock(ctx context.Context) error { return m.mutex.Lock(ctx) }

// Unlock is for a sleeper, once it is queued. An owner that has died since it last looked did not wake it, so this does.
func (m *monitor) Unlock() {
	if m.free() {
		m.wakeAll()
	}
	m.mutex.Unlock()
}

func (m *monitor) step(a *actor) error {
	err := m.mutex.Lock(a.ctx)
	if err != nil {
		return err
	}
	for err == nil && !m.claim() {
		err = m.sleep(a.ctx)
	}
	if holder := m.mutex.Holder(); holder != m.seg.Self() {
		return fmt.Errorf("peer %d came back from its sleep, and peer %d has the mutex", m.seg.Self(), holder)
	}
	if m.mutex.Unlock(); err != nil {
		return err
	}
	err = m.use(a)
	m.wake()
	return err
}
