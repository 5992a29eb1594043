package shmsync_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/remote"
	"github.com/waitq/waitq/shmsync"
)

// This file is a waiter for which membarrier does nothing, behind a holder whose releases have no fence.

// sandbox is that waiter's calls.
type sandbox struct {
	rwmutex   *shmsync.RWMutex
	semaphore *shmsync.Semaphore
}

func (sandbox) Enter() error { return testproc.Refuse(0, []uintptr{unix.SYS_MEMBARRIER}) }

func (s sandbox) Lock(ctx context.Context, d time.Duration) error {
	return within(ctx, d, s.rwmutex.Lock)
}

func (s sandbox) Acquire(ctx context.Context, d time.Duration) error {
	return within(ctx, d, func(ctx context.Context) error { return s.semaphore.Acquire(ctx, permits) })
}

// within gives a call a deadline, and tells the end of its context from its second look.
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
	take    func() bool
	release func()
	undo    string                      // the waiter's release
	own     func(context.Context) error // the call and its release, by the stage's own peer
	account *shape.Account
	drain   *waitq.Queue
}

func behindALightHolder(t *testing.T, test func(*testing.T, lightHold)) {
	if testproc.Emulated() {
		t.Skip("an emulator has no seccomp")
	}
	testproc.NeedMembarrier(t)
	testproc.Backstops(t, backstop.Light|backstop.SecondLook)
	run := func(t *testing.T, s *stage, ledger *shape.Ledger, h lightHold) {
		for range fence.Often {
			require.True(t, h.take())
			h.release()
		}
		testproc.Eventually(t, "releases drop their fence", func() bool {
			require.True(t, h.take())
			h.release()
			return ledger.Light.Load() == layout.Yes
		})
		h.waiter, h.account = s.Spawn(), ledger.Enrol(s.Self())
		h.waiter.Do("Sandbox.Enter")
		test(t, h)
	}
	t.Run("RWMutex", func(t *testing.T) {
		s := role.Stage(t)
		m := s.Own.RWMutex
		run(t, s, &shapeOf[shape.RWMutex](s.Segment, shape.KindRWMutex).Readers, lightHold{
			call: "Sandbox.Lock %d", undo: "RWMutex.Unlock", drain: s.Own.Inner[rwDrain], take: m.TryRLock, release: m.RUnlock,
			own: func(ctx context.Context) error { defer m.Unlock(); return m.Lock(ctx) },
		})
	})
	t.Run("Semaphore", func(t *testing.T) {
		s := role.Stage(t)
		sem := s.Own.Semaphore
		run(t, s, &shapeOf[shape.Semaphore](s.Segment, shape.KindSemaphore).Holders, lightHold{
			call: "Sandbox.Acquire %d", undo: fmt.Sprint("Semaphore.Release ", permits), drain: s.Own.Inner[semaphoreDrain],
			take: func() bool { return sem.TryAcquire(1) }, release: func() { sem.Release(1) },
			own: func(ctx context.Context) error { defer sem.Release(permits); return sem.Acquire(ctx, permits) },
		})
	})
}

// releaseUnheard acts out a release that a waiter, between begin and finish, is not told of.
func (h lightHold) releaseUnheard(t *testing.T, begin, finish func()) {
	testproc.Eventually(t, "a round in which the store is in time", func() bool {
		require.True(t, h.take())
		inTime := testproc.Unheard(t, begin, h.drain.Active, func() { h.account.First.Put(0) })
		if !inTime {
			h.drain.Wake()
		}
		finish()
		return inTime
	})
}

func TestWaiterFindsAnUnheardRelease(t *testing.T) {
	behindALightHolder(t, func(t *testing.T, h lightHold) {
		h.releaseUnheard(t, func() { h.waiter.Say(h.call, time.Hour) }, func() {
			h.waiter.Expect(ok)
			h.waiter.Do("%s", h.undo)
		})
	})
}

func TestWaiterInABubbleFindsAnUnheardRelease(t *testing.T) {
	behindALightHolder(t, func(t *testing.T, h lightHold) {
		var wait func()
		h.releaseUnheard(t, func() {
			wait = testproc.InBubble(t, func(t *testing.T) { require.NoError(t, h.own(t.Context())) })
		}, func() { wait() })
	})
}

func TestWaiterBehindALightHolderEndsWithItsContext(t *testing.T) {
	behindALightHolder(t, func(t *testing.T, h lightHold) {
		require.True(t, h.take())
		for _, d := range []time.Duration{fence.Settle / 2, 3 * fence.Settle} {
			h.waiter.Say(h.call, d)
			h.waiter.ExpectError(context.DeadlineExceeded)
		}
		h.waiter.Block(h.call, time.Hour)
		h.waiter.Cancel()
		h.waiter.ExpectError(context.Canceled)

		h.waiter.Block(h.call, time.Hour)
		time.Sleep(4 * fence.Settle) // past its second look, which would hide a release that wakes nobody
		h.release()
		h.waiter.Expect(ok)
	})
}
