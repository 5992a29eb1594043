package apitest

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
)

// This file is waiters behind an Unlock without a fence, when membarrier does not make up for it.

// whenMembarrierFails runs a scenario with agents whose calls of it do nothing, and with agents that are refused it.
func whenMembarrierFails(t *testing.T, scenario func(*testing.T, *world)) {
	needKernel(t, "seccomp")
	testproc.Backstops(t, backstop.SecondLook)
	for name, errno := range map[string]unix.Errno{"missing a CPU": 0, "refused": unix.EPERM} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, processes)
			w.config.Refused, w.config.Errno = []uintptr{unix.SYS_MEMBARRIER}, errno
			headOf(w.q).Light.Store(layout.Yes)
			scenario(t, w)
		})
	}
}

// unlockUnheard holds the lock, and frees it too late for the call that begin starts and too early to see that call's request.
func (w *world) unlockUnheard(request layout.Attention, begin func() *call) {
	h := headOf(w.q)
	w.eventually("a round in which the store is in time", func() bool {
		require.NoError(w.t, w.q.Lock(w.ctx))
		var c *call
		asked := func() bool { return h.Attention.Load()&request != 0 }
		inTime := testproc.Unheard(w.t, func() { c = begin() }, asked, func() { h.Owner.Put(0) })
		if !inTime && w.q.TryLock() {
			w.q.Unlock()
		}
		c.returns(nil)
		return inTime
	})
}

var (
	doLockNth = newAction("lock-nth", func(ctx context.Context, s *site, a args) error {
		q, err := s.seg.Queue(fmt.Sprint("q", a.N))
		if err != nil {
			return err
		}
		return q.Lock(ctx)
	})
	doLockInVain = newAction("lock-in-vain", func(ctx context.Context, s *site, a args) error {
		ctx, cancel := context.WithTimeout(ctx, a.Timeout)
		defer cancel()
		err := s.q.Lock(ctx)
		if ctx.Err() == nil {
			return fmt.Errorf("before its deadline, Lock returned %q", fmt.Sprint(err))
		}
		return err
	})
)

// useUpThread makes p's later lockers park.
func (w *world) useUpThread(p *agent) {
	q := numbered(w.t, w.seg, 1)[0]
	require.NoError(w.t, q.Lock(w.ctx))
	p.start(doLockNth, args{N: 0})
	w.eventually("the locker sleeps", func() bool { return lockSleepers(q) == 1 })
}

func TestLockerFindsAnUnheardUnlock(t *testing.T) {
	whenMembarrierFails(t, func(_ *testing.T, w *world) {
		p := w.agent()
		lock := func() *call { return p.start(doRepair, args{}) }
		w.unlockUnheard(layout.CallListed, lock)
		w.useUpThread(p)
		w.unlockUnheard(layout.CallListed, lock)
	})
}

func TestWakeFindsAnUnheardUnlock(t *testing.T) {
	whenMembarrierFails(t, func(_ *testing.T, w *world) {
		waker, waiter := w.agent(), w.agent()
		c := w.sleeper(waiter, exclusive)
		tests := w.Tests[c.args.ID].Load()
		w.unlockUnheard(layout.Retest, func() *call {
			w.settle(1)
			tests = w.Tests[c.args.ID].Load()
			return waker.start(doWakeN, args{N: 1})
		})
		w.eventually("the waiter tests its condition", func() bool { return w.Tests[c.args.ID].Load() > tests })
	})
}

func TestSecondLookIsNeitherADeadlineNorAPoll(t *testing.T) {
	whenMembarrierFails(t, func(t *testing.T, w *world) {
		p := w.agent()
		require.NoError(t, w.q.Lock(w.ctx))
		for _, d := range []time.Duration{fence.Settle / 2, 3 * fence.Settle} {
			p.start(doLockInVain, args{Timeout: d}).returns(context.DeadlineExceeded)
		}
		c := w.locker(doLock, p)
		requireIdle(t, p.PID(), 0)
		w.q.Unlock()
		c.returns(nil)
	})
}
