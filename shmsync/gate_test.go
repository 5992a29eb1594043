package shmsync_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmsync"
)

// This file is a waiter that is refused membarrier, behind a holder whose releases have no fence.

// sandbox is that waiter's calls.
type sandbox struct {
	rwmutex   *shmsync.RWMutex
	semaphore *shmsync.Semaphore
}

func (sandbox) Enter() error { return testproc.Refuse(unix.EPERM, []uintptr{unix.SYS_MEMBARRIER}) }

func (s sandbox) Lock(ctx context.Context, d time.Duration) error {
	return within(ctx, d, s.rwmutex.Lock)
}

func (s sandbox) Acquire(ctx context.Context, d time.Duration) error {
	return within(ctx, d, func(ctx context.Context) error { return s.semaphore.Acquire(ctx, permits) })
}

// within gives a call a deadline, and tells the end of its context from the end of a poll.
func within(ctx context.Context, d time.Duration, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, d)
	defer cancel()
	err := call(ctx)
	if err != nil && ctx.Err() == nil {
		return fmt.Errorf("%w, while its context was live", err)
	}
	return err
}

// lightHold is one unit that the stage's own peer has, and a peer in a sandbox.
type lightHold struct {
	waiter  *remote.Peer
	call    string // that must wait for the unit, with a verb for its timeout
	release func()
	account *shape.Account
}

func behindALightHolder(t *testing.T, test func(*testing.T, lightHold)) {
	if testproc.Emulated() {
		t.Skip("an emulator has no seccomp")
	}
	testproc.NeedMembarrier(t)
	run := func(t *testing.T, s *stage, ledger *shape.Ledger, call string, take func() bool, release func()) {
		for range fence.Often {
			require.True(t, take())
			release()
		}
		testproc.Eventually(t, "releases drop their fence", func() bool { return ledger.Light.Load() == layout.Yes })
		require.True(t, take())
		waiter := s.Spawn()
		waiter.Do("Sandbox.Enter")
		test(t, lightHold{waiter, call, release, ledger.Enrol(s.Self())})
	}
	t.Run("RWMutex", func(t *testing.T) {
		s := role.Stage(t)
		m := s.Own.RWMutex
		run(t, s, &shapeOf[shape.RWMutex](s.Segment, shape.KindRWMutex).Readers, "Sandbox.Lock %d", m.TryRLock, m.RUnlock)
	})
	t.Run("Semaphore", func(t *testing.T) {
		s := role.Stage(t)
		sem := s.Own.Semaphore
		run(t, s, &shapeOf[shape.Semaphore](s.Segment, shape.KindSemaphore).Holders, "Sandbox.Acquire %d",
			func() bool { return sem.TryAcquire(1) }, func() { sem.Release(1) })
	})
}

func TestWaiterWithoutMembarrierFindsAMissedRelease(t *testing.T) {
	behindALightHolder(t, func(t *testing.T, h lightHold) {
		h.waiter.Block(h.call, time.Hour)
		// This is all that a release does if it looks for waiters too early to see this one.
		require.EqualValues(t, 1, h.account.First.Load())
		h.account.First.Put(0)
		h.waiter.Expect(ok)
	})
}

func TestWaiterWithoutMembarrierEndsWithItsContext(t *testing.T) {
	behindALightHolder(t, func(_ *testing.T, h lightHold) {
		for _, d := range []time.Duration{fence.Poll / 5, 2*fence.Poll + fence.Poll/5} {
			h.waiter.Say(h.call, d)
			h.waiter.ExpectError(context.DeadlineExceeded)
		}
		h.waiter.Block(h.call, time.Hour)
		h.waiter.Cancel()
		h.waiter.ExpectError(context.Canceled)

		h.waiter.Block(h.call, time.Hour)
		h.release()
		h.waiter.Expect(ok)
	})
}
