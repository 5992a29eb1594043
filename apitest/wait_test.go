package apitest

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"os/signal"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

func TestWaitSleepsUntilWoken(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		require.False(t, w.q.Active())
		c := w.sleeper(w.agent(), ordinary)
		require.True(t, w.q.Active())

		require.Equal(t, []int{0}, w.retested([]*call{c}, func() { require.Equal(t, 1, w.q.Wake()) }))
		require.False(t, c.ended(), "its condition is still false")

		w.Tokens.Store(2)
		require.Equal(t, 1, w.q.Wake())
		c.returns(nil)
		assert.EqualValues(t, 1, w.Tokens.Load(), "a condition that was true is not called again")
		assert.False(t, w.q.Active())
		assert.Empty(t, w.q.Waiters())
	})
}

// The count covers the first test, the spin, and the tests after queueing.
func TestConditionIsNeverCalledAfterItWasTrue(t *testing.T) {
	q := queue(t, anonymous(t), "q")
	for trueAt := 1; trueAt < 40; trueAt++ {
		calls := 0
		require.NoError(t, q.Wait(testproc.Context(t), func() bool {
			calls++
			q.Wake()
			return calls == trueAt
		}))
		require.Equal(t, trueAt, calls)
	}
}

func TestPeerThatNeverSpinsTestsTwice(t *testing.T) {
	w := newWorld(t, peers)
	w.sleeper(w.agent(), ordinary)
	assert.EqualValues(t, 2, w.Tests[0].Load(), "before it is queued, and after")
}

func TestSpinLimitIsEachPeersOwn(t *testing.T) {
	path := testproc.SegmentPath(t)
	usual := open(t, path)
	for _, limit := range []time.Duration{0, time.Microsecond, time.Second, waitq.Forever} {
		assert.Equal(t, limit, open(t, path, waitq.WithSpin(limit)).SpinLimit())
	}
	assert.Equal(t, 50*time.Microsecond, usual.SpinLimit())
}

func TestLongSpinStillEnds(t *testing.T) {
	w := newWorld(t, goroutines, waitq.WithSpin(waitq.Forever))
	assert.Equal(t, context.DeadlineExceeded, w.q.Wait(briefly(t), never))
	assert.Equal(t, context.DeadlineExceeded, errorOf(w.q.WaitTimeout(w.ctx, brief, never)))
	p := w.agent()
	woken, closed := p.start(doWait, args{ID: 0}), p.start(doWait, args{ID: 1})
	w.eventually("both are queued", func() bool { return w.q.Len() == 2 })
	w.Open[0].Store(true)
	w.q.Wake()
	woken.returns(nil)
	require.NoError(t, w.seg.Close())
	closed.returns(waitq.ErrClosed)
}

func TestConditionRunsWithoutTheLock(t *testing.T) {
	q := queue(t, anonymous(t), "q")
	require.NoError(t, q.Wait(testproc.Context(t), func() bool {
		require.Zero(t, q.Holder())
		return q.Active()
	}))
}

func TestCancelEndsAWait(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		p := w.agent()
		leaver, stayer := w.sleeper(p, exclusive), w.sleeper(p, exclusive)
		assert.Empty(t, w.retested([]*call{stayer}, func() {
			leaver.cancel()
			leaver.returns(context.Canceled)
		}))
	})
}

func TestTrueConditionBeatsTheEndOfAWait(t *testing.T) {
	everywhere(t, func(_ *testing.T, w *world) {
		c := w.sleeper(w.agent(), ordinary)
		w.openAll()
		c.cancel()
		c.returns(nil)
	})
	t.Run("just after each test", func(t *testing.T) {
		q := queue(t, anonymous(t), "q")
		for name, wait := range waitForms(q) {
			for last := 1; last < 30; last++ {
				ctx, cancel := context.WithCancel(t.Context())
				calls := 0
				assert.NoError(t, wait(ctx, func() bool {
					if calls++; ctx.Err() == nil && (calls == last || q.Active()) {
						cancel()
						return false
					}
					return ctx.Err() != nil
				}), "%s, test %d", name, last)
				cancel()
			}
		}
	})
	t.Run("timeout", func(t *testing.T) {
		start := time.Now()
		_, err := queue(t, anonymous(t), "q").WaitTimeout(t.Context(), brief, func() bool { return time.Since(start) >= brief })
		assert.NoError(t, err)
	})
}

func TestContextThatIsAlreadyDone(t *testing.T) {
	seg := anonymous(t)
	q, ctx := queue(t, seg, "q"), cancelled()
	for name, wait := range waitForms(q) {
		assert.NoError(t, wait(ctx, always), name)
		assert.Equal(t, context.Canceled, wait(ctx, never), name)
	}
	e := q.NewEntry()
	assert.Equal(t, context.Canceled, q.Lock(ctx))
	assert.Equal(t, context.Canceled, e.Add(ctx))
	assert.Equal(t, context.Canceled, e.Prepare(ctx))
	assert.Equal(t, context.Canceled, e.Schedule(ctx))
	assert.Equal(t, context.Canceled, seg.WaitExit(ctx, seg.Self()+1))
	assert.Zero(t, q.Holder())
	assert.Zero(t, q.Len())
}

type waitForm func(context.Context, func() bool, ...waitq.WaitOption) error

// waitForms returns each way to wait for a condition.
func waitForms(q *waitq.Queue) map[string]waitForm {
	return map[string]waitForm{
		"Wait": q.Wait,
		"WaitTimeout": func(ctx context.Context, cond func() bool, opts ...waitq.WaitOption) error {
			_, err := q.WaitTimeout(ctx, time.Hour, cond, opts...)
			return err
		},
		"WaitLocked": func(ctx context.Context, cond func() bool, opts ...waitq.WaitOption) error {
			if err := q.Lock(context.Background()); err != nil {
				return err
			}
			defer q.Unlock()
			return q.WaitLocked(ctx, cond, opts...)
		},
		"WaitAny": func(ctx context.Context, cond func() bool, opts ...waitq.WaitOption) error {
			return waitq.WaitAny(ctx, []*waitq.Queue{q}, cond, opts...)
		},
	}
}

func TestContextDeadlineEndsAWait(t *testing.T) {
	q := queue(t, anonymous(t), "q")
	for name, wait := range waitForms(q) {
		ctx := briefly(t)
		assert.Equal(t, context.DeadlineExceeded, wait(ctx, never), name)
		assert.Error(t, ctx.Err(), "%s returned early", name)
		assert.Zero(t, q.Len(), name)
	}
}

func TestTimeouts(t *testing.T) {
	w := newWorld(t, goroutines)
	for _, d := range []time.Duration{0, -1, math.MinInt64} {
		calls := 0
		left, err := w.q.WaitTimeout(w.ctx, d, func() bool { calls++; return false })
		assert.Equal(t, context.DeadlineExceeded, err)
		assert.Zero(t, left)
		assert.Equal(t, 1, calls, "a timeout of %v tests once", d)

		left, err = w.q.WaitTimeout(w.ctx, d, always)
		assert.NoError(t, err)
		assert.Zero(t, left)
	}
	for _, d := range []time.Duration{1, 30 * time.Microsecond, time.Millisecond, brief} {
		start := time.Now()
		left, err := w.q.WaitTimeout(w.ctx, d, never)
		assert.GreaterOrEqual(t, time.Since(start), d)
		assert.Equal(t, context.DeadlineExceeded, err)
		assert.Zero(t, left)
	}
	for _, d := range []time.Duration{time.Hour, math.MaxInt64 / 2, math.MaxInt64 - 1, waitq.Forever} {
		var left time.Duration
		start := time.Now()
		result := spawn(func() (err error) {
			left, err = w.q.WaitTimeout(context.Background(), d, w.takeToken)
			return err
		})
		w.settle(1)
		w.Tokens.Add(1)
		w.q.Wake()
		require.NoError(t, receive(t, result))
		assert.LessOrEqual(t, left, d)
		assert.GreaterOrEqual(t, left, d-time.Since(start))
	}
}

func TestUninterruptible(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		p := w.agent()
		deaf, witness := w.sleeper(p, args{Uninterruptible: true}), w.sleeper(p, ordinary)
		assert.Empty(t, w.retested([]*call{deaf}, func() {
			deaf.cancel()
			witness.cancel()
			witness.returns(context.Canceled)
		}))
		w.Tokens.Store(1)
		w.q.Wake()
		deaf.returns(nil)

		timed := p.start(doWaitTimeout, args{Uninterruptible: true, Timeout: brief})
		timed.cancel()
		timed.returns(context.DeadlineExceeded)
	})
}

func TestPanicInConditionLeavesTheQueueSound(t *testing.T) {
	w := newWorld(t, goroutines)
	for name, wait := range waitForms(w.q) {
		assert.PanicsWithValue(t, "boom", func() {
			_ = wait(w.ctx, func() bool {
				if w.q.Active() {
					panic("boom")
				}
				return false
			})
		}, name)
		assert.Zero(t, w.q.Len(), name)
		assert.Zero(t, w.q.Holder(), name)
		assert.NoError(t, w.seg.Check(), name)
	}
}

var doWaitLocked = newAction("wait-locked", func(ctx context.Context, s *site, a args) error {
	if err := s.q.Lock(ctx); err != nil {
		return err
	}
	held := true
	err := s.q.WaitLocked(ctx, func() bool {
		held = held && s.q.Holder() == s.seg.Self()
		return s.cond(a.ID)()
	}, a.options()...)
	s.q.Unlock() // panics unless WaitLocked returned with the lock
	if !held && s.seg.Err() == nil {
		return errors.New("the condition ran without the lock")
	}
	return err
})

func TestWaitLocked(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		p := w.agent()
		first, second := w.sleeperIn(doWaitLocked, p, exclusive), w.sleeperIn(doWaitLocked, p, exclusive)

		require.NoError(t, w.q.Lock(w.ctx))
		w.Tokens.Store(1)
		require.Equal(t, 1, w.q.WakeLocked(1))
		w.eventually("the woken waits for the lock", func() bool { return lockSleepers(w.q) == 1 })
		require.EqualValues(t, 1, w.Tokens.Load())
		w.q.Unlock()
		first.returns(nil)

		require.NoError(t, w.q.Lock(w.ctx))
		second.cancel()
		w.eventually("the cancelled waits for the lock", func() bool { return lockSleepers(w.q) == 1 })
		require.False(t, second.ended())
		w.q.Unlock()
		second.returns(context.Canceled)
	})
}

func TestWaitAnyAcrossSegments(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		other := newWorld(t, w.place)
		// More queues than a wait has room for without allocating.
		queues := []*waitq.Queue{w.q, other.q}
		for _, name := range []string{"a", "b", "c", "d"} {
			queues = append(queues, queue(t, other.seg, name))
		}
		for _, waker := range []*agent{w.agent(), other.agent()} {
			result := spawn(func() error { return waitq.WaitAny(w.ctx, queues, w.takeToken) })
			w.settle(1)
			other.settle(1)
			w.Tokens.Store(1)
			waker.do(doWakeN, args{N: 1})
			require.NoError(t, receive(t, result))
			for _, q := range queues {
				require.Zero(t, q.Len())
			}
		}
	})
}

func TestWaitAnyEndsWhenAnySegmentCloses(t *testing.T) {
	for closing := range 2 {
		worlds := []*world{newWorld(t, goroutines), newWorld(t, goroutines)}
		result := spawn(func() error { return waitq.WaitAny(t.Context(), []*waitq.Queue{worlds[0].q, worlds[1].q}, never) })
		worlds[0].settle(1)
		worlds[1].settle(1)
		require.NoError(t, worlds[closing].seg.Close())
		assert.ErrorIs(t, receive(t, result), waitq.ErrClosed)
		assert.Zero(t, worlds[1-closing].q.Len())
	}
}

func TestWaitAnyEndsOnCloseWhileALockIsHeld(t *testing.T) {
	for held := range 2 {
		worlds := []*world{newWorld(t, peers), newWorld(t, peers)}
		worlds[held].agent().do(doLock, args{})
		result := spawn(func() error { return waitq.WaitAny(t.Context(), []*waitq.Queue{worlds[0].q, worlds[1].q}, never) })
		worlds[held].eventually("it waits for the lock", func() bool { return lockSleepers(worlds[held].q) == 1 })
		require.NoError(t, worlds[held].seg.Close())
		assert.ErrorIs(t, receive(t, result), waitq.ErrClosed)
	}
}

func TestWaitAnyOddArguments(t *testing.T) {
	w := newWorld(t, goroutines)
	assert.ErrorIs(t, waitq.WaitAny(w.ctx, nil, always), fs.ErrInvalid)

	twice := spawn(func() error { return waitq.WaitAny(w.ctx, []*waitq.Queue{w.q, w.q}, w.takeToken) })
	w.settle(2)
	w.Tokens.Store(1)
	w.q.Wake()
	assert.NoError(t, receive(t, twice))
}

var doWaitForSignal = newAction("wait-for-signal", func(ctx context.Context, s *site, a args) error {
	ctx, stop := signal.NotifyContext(ctx, unix.SIGUSR1)
	defer stop()
	return s.q.Wait(ctx, s.cond(a.ID))
})

func TestOnlyTheContextsSignalEndsAWait(t *testing.T) {
	w := newWorld(t, processes)
	p := w.agent()
	c := w.sleeperIn(doWaitForSignal, p, ordinary)
	assert.Empty(t, w.retested([]*call{c}, func() {
		for range 3 {
			for _, thread := range threadsOf(t, p.PID()) {
				_ = unix.Tgkill(p.PID(), thread, unix.SIGURG) // the thread may have ended
			}
			p.Stop()
			p.Continue()
		}
		p.do(doWakeOther, args{})
	}))
	require.NoError(t, unix.Kill(p.PID(), unix.SIGUSR1))
	c.returns(context.Canceled)
}

var doWakeOther = newAction("wake-other", func(_ context.Context, s *site, _ args) error {
	q, err := s.seg.Queue("other")
	if err == nil {
		q.WakeAll()
	}
	return err
})

// The detector cannot see that the queue orders these plain accesses between two peers' mappings.
//
//go:norace
func (b *board) hasBall(turn int64) bool { return b.Ball == turn }

//go:norace
func (b *board) passBall() { b.Ball++ }

var doPingPong = newAction("ping-pong", func(ctx context.Context, s *site, a args) error {
	for round := range a.N {
		if err := s.q.Wait(ctx, func() bool { return s.hasBall(int64(2*round + a.ID)) }); err != nil {
			return err
		}
		s.passBall()
		s.q.Wake()
	}
	return nil
})

func pingPong(w *world, rounds int) {
	w.t.Helper()
	allReturn(nil, w.agent().start(doPingPong, args{ID: 0, N: rounds}), w.agent().start(doPingPong, args{ID: 1, N: rounds}))
	require.EqualValues(w.t, 2*rounds, atomic.LoadInt64(&w.Ball))
}

func TestNoLostWakeUpAfterAPlainStore(t *testing.T) {
	everywhere(t, func(_ *testing.T, w *world) { pingPong(w, scaled(5000)) })
	t.Run("processes that never spin", func(t *testing.T) {
		w := newWorld(t, processes)
		w.config.NoSpin = true
		pingPong(w, scaled(10_000))
	})
}
