package apitest

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
)

func TestCloseEndsEveryKindOfWait(t *testing.T) {
	betweenPeers(t, func(t *testing.T, w *world) {
		p := w.agent()
		calls := []*call{
			w.sleeperIn(doWaitLocked, p, ordinary),
			w.sleeperIn(doWaitByHand, p, exclusive),
			w.sleeperIn(doWaitTimeout, p, args{Timeout: time.Hour}),
			w.sleeper(p, args{Uninterruptible: true}),
		}
		for range 12 {
			calls = append(calls, w.sleeper(p, exclusive))
		}
		require.NoError(t, w.q.Lock(w.ctx))
		w.q.WakeLocked(0) // the WaitLocked now waits to get the lock back
		calls = append(calls,
			p.start(doLock, args{}), p.start(doLock, args{}), p.start(doWait, args{ID: 100}),
			p.start(doWaitExit, args{Peer: w.seg.Self()}))
		w.eventually("they sleep", func() bool {
			return lockWaiters(w.q) >= 2 && lockSleepers(w.q) == 1 && sleepersOf(exitQueue(w.seg)) == 1
		})

		p.do(doClose, args{})
		allReturn(waitq.ErrClosed, calls...)
		assert.False(t, w.seg.Alive(p.id))
		assert.Zero(t, w.q.Len())
		assert.Equal(t, w.seg.Self(), w.q.Holder())
		w.q.Unlock()
		assert.False(t, w.q.Active())
		assert.False(t, w.q.OwnerDied())
	})
}

func TestCallsAfterClose(t *testing.T) {
	w := newWorld(t, peers)
	s := w.agent().local
	seg, q, e := s.seg, s.q, s.q.NewEntry()
	head := variable[waitq.Head](t, seg, "head")
	require.NoError(t, e.Add(w.ctx))
	_, stop := notify(t, q)
	require.NoError(t, q.Lock(w.ctx))
	require.NoError(t, seg.Err())
	require.NoError(t, seg.Close())
	require.NoError(t, seg.Close())

	bystander := w.sleeper(w.agent(), ordinary)
	assert.Empty(t, w.retested([]*call{bystander}, func() {
		for i, err := range []error{
			seg.Err(), seg.Check(), errorOf(seg.File()), errorOf(seg.Queue("jobs")), errorOf(seg.Queue("new")),
			errorOf(seg.Bind(head)), varError[board](seg, "board"), errorOf(seg.Object("k", "n", 1, nil)),
			errorOf(seg.Lookup("queue", "jobs")), seg.WaitExit(w.ctx, w.seg.Self()),
			q.Wait(w.ctx, always), errorOf(q.WaitTimeout(w.ctx, 0, always)), q.WaitLocked(w.ctx, always),
			waitq.WaitAny(w.ctx, []*waitq.Queue{w.q, q}, always), errorOf(q.Notify(make(chan struct{}, 1))),
			q.Lock(w.ctx), q.Lock(w.ctx), e.Add(w.ctx), e.Prepare(w.ctx), e.Schedule(w.ctx),
		} {
			assert.ErrorIs(t, err, waitq.ErrClosed, "call %d", i)
			assert.ErrorIs(t, err, fs.ErrClosed, "call %d", i)
		}
		assert.Zero(t, q.Wake()+q.WakeN(2)+q.WakeAll()+q.WakeLocked(1)+q.Len())
		assert.False(t, q.TryLock() || q.Active() || q.OwnerDied() || seg.Alive(seg.Self()))
		assert.Zero(t, q.Holder())
		assert.Empty(t, q.Waiters())
		assert.Empty(t, seg.Peers())
		assert.Empty(t, seg.Objects())
		q.MarkConsistent()
		q.Unlock()
		q.Unlock()
		e.Finish()
		stop()
	}))
	s.Tokens.Store(5)
	assert.Zero(t, w.Tokens.Load(), "its memory is no longer shared")
	assert.True(t, w.q.OwnerDied())
}

func TestCleanCloseDisturbsOnlyThoseWhoWatchExits(t *testing.T) {
	betweenPeers(t, func(t *testing.T, w *world) {
		p := w.agent()
		first := w.sleeper(p, exclusive)
		rest := []*call{w.sleeper(p, exclusive), w.sleeper(p, args{Exclusive: true, WatchExits: true}), w.sleeper(p, exclusive)}
		assert.Equal(t, []int{1}, w.retested(rest, func() {
			visitor := w.agent()
			w.sleeper(visitor, exclusive) // the Close ends this wait, which owes nothing
			w.Open[first.args.ID].Store(true)
			visitor.do(doWakeN, args{N: 1})
			first.returns(nil)
			visitor.do(doClose, args{})
		}))
		assert.Zero(t, w.events(layout.EventDeath))
	})
}

func TestWatchPeerIgnoresOtherPeersClosing(t *testing.T) {
	t.Parallel()
	path := testproc.SegmentPath(t)
	q, other, visitor := queue(t, open(t, path), "q"), open(t, path), open(t, path)
	roused := func(opts ...waitq.WaitOption) func() bool {
		e := q.NewEntry(opts...)
		require.NoError(t, e.Prepare(t.Context()))
		return func() bool { _, err := e.ScheduleTimeout(t.Context(), 0); return err == nil }
	}
	one, watched := waitq.WatchPeer(other.Self()), waitq.WatchPeer(visitor.Self())
	waiters := []func() bool{roused(one), roused(one, one), roused(watched), roused(one, watched), roused(one, waitq.WatchExits())}
	require.NoError(t, visitor.Close())
	for i, roused := range waiters {
		assert.Equal(t, i >= 2, roused(), i)
	}
}

func TestClosePassesOnAnUnusedWakeUp(t *testing.T) {
	betweenPeers(t, func(t *testing.T, w *world) {
		leaver := w.agent()
		chosen, next := w.sleeperIn(doWaitAndStall, leaver, args{Exclusive: true, N: 1}), w.sleeper(w.agent(), exclusive)
		w.Tokens.Store(1)
		w.stallAfterWake(chosen)
		leaver.do(doClose, args{})
		next.returns(nil)
		chosen.cancel()
		chosen.returns(waitq.ErrClosed)
	})
}

// chores are what a busy peer's goroutines do.
var chores = []func(context.Context, *site) error{
	func(ctx context.Context, s *site) error { return s.q.Wait(ctx, s.takeToken, waitq.Exclusive()) },
	func(ctx context.Context, s *site) error {
		return errorOf(s.q.WaitTimeout(ctx, 50*time.Microsecond, never))
	},
	func(ctx context.Context, s *site) error { return actions[doWaitLocked](ctx, s, ordinary) },
	func(ctx context.Context, s *site) error { return actions[doWaitByHand](ctx, s, exclusive) },
	func(ctx context.Context, s *site) error {
		return waitq.WaitAny(ctx, []*waitq.Queue{s.q, exitQueue(s.seg)}, s.takeToken)
	},
	func(_ context.Context, s *site) error { s.Tokens.Add(1); s.q.Wake(); return s.seg.Err() },
	func(_ context.Context, s *site) error { s.q.WakeAll(waitq.OnlyInterruptible()); return s.seg.Err() },
	func(ctx context.Context, s *site) error {
		err := s.q.Lock(ctx)
		if err == nil {
			s.q.WakeLocked(1)
			s.q.Unlock()
		}
		return err
	},
	func(_ context.Context, s *site) error {
		ch := make(chan struct{}, 1)
		stop, err := s.q.Notify(ch)
		if err == nil {
			<-ch
			stop()
		}
		return err
	},
	func(_ context.Context, s *site) error {
		_, _, _, _ = s.q.Len(), s.q.Waiters(), s.seg.Peers(), s.seg.Objects()
		return errors.Join(s.seg.Check(), errorOf(s.seg.Queue(fmt.Sprint(s.Stuck.Add(1)%200))))
	},
}

func TestCloseRacesWithFiftyGoroutines(t *testing.T) {
	w := newWorld(t, processes)
	bystander := w.agent()
	sleeper := w.sleeperIn(doWaitAndStall, bystander, ordinary)
	for round := range scaled(60) {
		s := siteOf(t, open(t, w.seg.Path(), waitq.WithSpin(time.Duration(round%2)*20*time.Microsecond)))
		var done atomic.Int64
		var results []<-chan error
		for i := range 50 {
			results = append(results, spawn(func() error {
				for {
					err := chores[i%len(chores)](context.Background(), s)
					if done.Add(1); err != nil && !errors.Is(err, context.DeadlineExceeded) {
						return err
					}
					time.Sleep(time.Microsecond)
				}
			}))
		}
		w.eventually("they are busy", func() bool { return done.Load() >= int64(round*10) })
		again := spawn(s.seg.Close)
		require.NoError(t, receive(t, spawn(s.seg.Close)))
		require.False(t, w.seg.Alive(s.seg.Self()))
		require.NoError(t, receive(t, again))
		for _, result := range results {
			require.ErrorIs(t, receive(t, result), waitq.ErrClosed)
		}

		w.settle(1)
		require.NoError(t, w.q.Lock(w.ctx))
		w.q.Unlock()
		require.NoError(t, w.seg.Check())
	}
	w.stallAfterWake(sleeper)
}

func TestWakeTidiesAfterAPeerThatClosedWithTheLock(t *testing.T) {
	ctx, path := testproc.Context(t), testproc.SegmentPath(t)
	closer := open(t, path)
	theirs, ours := queue(t, closer, "q"), queue(t, open(t, path), "q")
	require.NoError(t, theirs.NewEntry().Add(ctx))
	require.Equal(t, 1, ours.Wake())
	require.NoError(t, theirs.Lock(ctx))
	require.NoError(t, closer.Close())

	assert.Zero(t, ours.Wake())
	assert.False(t, ours.Active())
}
