package life

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/testproc"
)

// handle counts how often it has been dropped.
type handle struct {
	Life
	calls Calls
	drops atomic.Int32
}

func (*handle) Err() error { return nil }
func (h *handle) Drop()    { h.drops.Add(1) }
func (h *handle) close()   { h.Close(func() {}) }

func newHandle(earlierCalls int) *handle {
	h := new(handle)
	h.Begin(h, &h.calls)
	for range earlierCalls {
		h.calls.Leave(h.calls.Enter())
	}
	return h
}

func fencedAndNot(t *testing.T, test func(t *testing.T, open func() *handle)) {
	t.Run("fenced", func(t *testing.T) { test(t, func() *handle { return newHandle(0) }) })
	t.Run("unfenced", func(t *testing.T) {
		testproc.NeedMembarrier(t)
		testproc.Eventually(t, "the process is registered", fence.OwnReady)
		require.Equal(t, canPin, newHandle(fence.Often).calls.light.Load())
		test(t, func() *handle { return newHandle(fence.Often) })
	})
}

// crowd enters enough calls to use every way of counting.
func (h *handle) crowd() (passes []Pass) {
	for range runtime.GOMAXPROCS(0) + 3 {
		passes = append(passes, h.calls.Enter())
	}
	return passes
}

func TestCloseWaitsForEachCallInside(t *testing.T) {
	fencedAndNot(t, func(t *testing.T, open func() *handle) {
		for last := range open().crowd() {
			h := open()
			passes := h.crowd()
			for i, p := range passes {
				if i != last {
					h.calls.Leave(p)
				}
			}
			var closers sync.WaitGroup
			for range 2 {
				closers.Go(func() { h.close(); assert.EqualValues(t, 1, h.drops.Load()) })
			}
			testproc.Eventually(t, "Close begins", func() bool { return h.State() == Closed })
			assert.True(t, h.calls.Enter().Refused())
			assert.False(t, h.calls.noneInside())
			assert.Zero(t, h.drops.Load())
			h.calls.Leave(passes[last])
			closers.Wait()
		}
	})
}

func TestLastCallAsideDrops(t *testing.T) {
	fencedAndNot(t, func(t *testing.T, open func() *handle) {
		h := open()
		passes := h.crowd()
		for _, p := range passes {
			h.calls.StepAside(p)
		}
		h.close()
		for _, p := range passes {
			require.Zero(t, h.drops.Load())
			h.calls.LeaveAside(p)
		}
		h.close()
		assert.EqualValues(t, 1, h.drops.Load())
	})
}

func TestNoCallOutlastsTheDrop(t *testing.T) {
	fencedAndNot(t, func(t *testing.T, open func() *handle) {
		for range 50 {
			h := open()
			var callers, running sync.WaitGroup
			for i := range 4 {
				running.Add(1)
				callers.Go(func() {
					running.Done()
					for n, p := 0, h.calls.Enter(); !p.Refused(); n, p = n+1, h.calls.Enter() {
						leave := h.calls.Leave
						if i == 0 {
							h.calls.StepAside(p)
							leave = h.calls.LeaveAside
						}
						if n%64 == 0 {
							runtime.Gosched()
						}
						assert.Zero(t, h.drops.Load())
						leave(p)
					}
				})
			}
			running.Wait()
			h.close()
			callers.Wait()
			require.EqualValues(t, 1, h.drops.Load())
		}
	})
}

func TestWaitGoesOnIfItsDeadlineWasMovedInTime(t *testing.T) {
	for _, ctx := range []context.Context{context.Background(), context.WithoutCancel(t.Context()), t.Context()} {
		h, waits := newHandle(0), 0
		state, err := h.Wait(ctx, func(ctx context.Context) error {
			require.NoError(t, ctx.Err())
			if waits++; waits == 1 {
				h.SetDeadline(time.Unix(1, 0))
				h.SetDeadline(time.Time{})
			} else {
				h.SetDeadline(time.Now().Add(time.Millisecond))
			}
			<-ctx.Done()
			return ctx.Err()
		})
		assert.Equal(t, Expired, state)
		assert.Error(t, err)
		assert.Equal(t, 2, waits)
	}
}

func TestStoppedTimerThatRingsAnywayDoesNothing(t *testing.T) {
	h := newHandle(0)
	h.SetDeadline(time.Now().Add(time.Hour))
	stale := h.deadline.rings
	h.close()
	h.deadline.due = 1
	h.ring(stale)
	assert.Equal(t, Closed, h.State())
}

func TestNoAllocationWithoutASleep(t *testing.T) {
	if race.Enabled {
		t.Skip("a sync.Pool then drops what it is given")
	}
	h, ctx := newHandle(0), t.Context()
	defer h.close()
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		h.SetDeadline(time.Now().Add(time.Hour))
		_, _ = h.Wait(ctx, context.Context.Err) // it is nil
		h.SetDeadline(time.Time{})
	}))
}
