package apitest

import (
	"context"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
)

// woken says, without sleeping, whether Schedule would return.
func woken(t require.TestingT, e *waitq.Entry) bool {
	_, err := e.ScheduleTimeout(context.Background(), 0)
	if err != nil {
		require.Equal(t, context.DeadlineExceeded, err)
	}
	return err == nil
}

var doWaitByHand = newAction("wait-by-hand", func(ctx context.Context, s *site, a args) error {
	e := s.q.NewEntry(a.options()...)
	defer e.Finish()
	if a.N != 0 {
		if err := e.Add(ctx); err != nil {
			return err
		}
	}
	for {
		if err := e.Prepare(ctx); err != nil || s.cond(a.ID)() {
			return err
		}
		if err := e.Schedule(ctx); err != nil {
			return err
		}
	}
})

func TestEntryKeepsItsPlaceOnlyIfAdded(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		p := w.agent()
		waiters := []*call{
			w.sleeperIn(doWaitByHand, p, exclusive),
			w.sleeperIn(doWaitByHand, p, args{Exclusive: true, N: 1}),
			w.sleeper(p, exclusive),
		}
		for _, want := range []int{0, 1, 1} {
			assert.Equal(t, []int{want}, w.retested(waiters, func() { require.Equal(t, 1, w.q.Wake()) }))
		}
		waiters[1].cancel()
		waiters[1].returns(context.Canceled)
		w.openAll()
		for _, next := range []int{2, 0} {
			require.Equal(t, 1, w.q.Wake())
			waiters[next].returns(nil)
		}
	})
}

func TestEntrySteps(t *testing.T) {
	w := newWorld(t, goroutines)
	e := w.q.NewEntry()
	e.Finish()
	for range 2 {
		require.NoError(t, e.Prepare(w.ctx))
		require.NoError(t, e.Prepare(w.ctx))
		assert.Equal(t, 1, w.q.Len())
		assert.False(t, woken(t, e))
		assert.Equal(t, 1, w.q.Wake())
		assert.Zero(t, w.q.Len(), "a wake-up unqueues it")
		require.NoError(t, e.Schedule(w.ctx), "it was woken since Prepare")

		require.NoError(t, e.Add(w.ctx))
		require.NoError(t, e.Prepare(w.ctx))
		assert.Equal(t, 1, w.q.Wake())
		assert.Zero(t, w.q.Wake(), "it is already woken")
		assert.Equal(t, 1, w.q.Len(), "an added entry stays")
		require.NoError(t, e.Prepare(w.ctx))
		assert.False(t, woken(t, e), "it has not been woken since Prepare")

		e.Finish()
		e.Finish()
		assert.False(t, w.q.Active())
	}
}

func TestScheduleTimeout(t *testing.T) {
	w := newWorld(t, goroutines)
	e := w.q.NewEntry()
	defer e.Finish()
	require.NoError(t, e.Prepare(w.ctx))
	for _, d := range []time.Duration{math.MinInt64, -1, 0, brief} {
		start := time.Now()
		left, err := e.ScheduleTimeout(w.ctx, d)
		assert.Equal(t, context.DeadlineExceeded, err)
		assert.Zero(t, left)
		assert.GreaterOrEqual(t, time.Since(start), d)
	}
	assert.Equal(t, context.DeadlineExceeded, e.Schedule(briefly(t)))
	assert.Equal(t, 1, w.q.Len(), "only Finish unqueues it")

	for _, d := range []time.Duration{time.Hour, waitq.Forever} {
		require.NoError(t, e.Prepare(w.ctx))
		var left time.Duration
		result := spawn(func() (err error) { left, err = e.ScheduleTimeout(w.ctx, d); return err })
		w.settle(1)
		w.q.Wake()
		require.NoError(t, receive(t, result))
		assert.Greater(t, left, d-time.Minute)
	}
}

func TestFinishPassesOnWhatNoScheduleReported(t *testing.T) {
	w := newWorld(t, goroutines)
	for name, c := range map[string]struct {
		after  func(e *waitq.Entry)
		passed bool
	}{
		"unseen":           {func(*waitq.Entry) {}, true},
		"prepared again":   {func(e *waitq.Entry) { require.NoError(t, e.Prepare(w.ctx)) }, true},
		"Schedule refused": {func(e *waitq.Entry) { require.Error(t, e.Schedule(cancelled())) }, true},
		"reported":         {func(e *waitq.Entry) { require.NoError(t, e.Schedule(w.ctx)) }, false},
	} {
		for _, begin := range []func(*waitq.Entry, context.Context) error{(*waitq.Entry).Add, (*waitq.Entry).Prepare} {
			first, second := w.q.NewEntry(waitq.Exclusive()), w.q.NewEntry(waitq.Exclusive())
			require.NoError(t, begin(first, w.ctx))
			require.NoError(t, begin(second, w.ctx))
			require.Equal(t, 1, w.q.Wake())
			c.after(first)
			first.Finish()
			assert.Equal(t, c.passed, woken(t, second), name)
			second.Finish()
		}
	}
}

func TestFinishPassesOnSeveralWakeUps(t *testing.T) {
	w := newWorld(t, goroutines)
	for wakeUps := 1; wakeUps <= 4; wakeUps++ {
		entries := make([]*waitq.Entry, 1+wakeUps)
		for i := range entries {
			entries[i] = w.q.NewEntry(waitq.Exclusive())
			require.NoError(t, entries[i].Add(w.ctx))
		}
		for range wakeUps {
			require.Equal(t, 1, w.q.Wake())
			require.NoError(t, entries[0].Prepare(w.ctx))
		}
		entries[0].Finish()
		for i, e := range entries[1:] {
			assert.True(t, woken(t, e), "wake-up %d of %d", i+1, wakeUps)
		}
		for _, e := range entries {
			e.Finish()
		}
	}
}

func TestFinishDoesNotWaitForAHeldLock(t *testing.T) {
	w := newWorld(t, peers)
	holder := w.agent()
	entries := make([]*waitq.Entry, 200)
	for i := range entries {
		entries[i] = w.q.NewEntry()
		require.NoError(t, entries[i].Add(w.ctx))
	}
	holder.do(doLock, args{})
	for _, e := range entries[1:] {
		e.Finish()
	}
	assert.Equal(t, 1, w.q.Len())
	assert.Len(t, w.q.Waiters(), 1)
	assert.Equal(t, context.DeadlineExceeded, entries[1].Prepare(briefly(t)))
	require.NoError(t, w.seg.Check())

	holder.do(doUnlock, args{})
	assert.Equal(t, 1, w.q.WakeAll())
	entries[0].Finish()
	assert.False(t, w.q.Active())
}
