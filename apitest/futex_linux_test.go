package apitest

import (
	"context"
	"math"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
)

func TestFutexWaitReturns(t *testing.T) {
	var word atomic.Uint32
	for _, d := range []time.Duration{math.MinInt64, 0, waitq.Forever} {
		assert.NoError(t, waitq.FutexWait(&word, 1, d), "the word differs")
	}
	for _, d := range []time.Duration{math.MinInt64, -1, 0, 1, brief} {
		var err error
		var start time.Time
		for err == nil { // it may return for no reason
			start = time.Now()
			err = waitq.FutexWait(&word, 0, d)
		}
		assert.Equal(t, context.DeadlineExceeded, err)
		assert.GreaterOrEqual(t, time.Since(start), d)
	}
}

var doFutexWait = newAction("futex-wait", func(_ context.Context, s *site, a args) error {
	word, err := waitq.Var[atomic.Uint32](s.seg, "word")
	for err == nil && word.Load() == 0 {
		err = waitq.FutexWait(word, 0, a.Timeout)
	}
	return err
})

func TestFutexWakeCounts(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		word, p := variable[atomic.Uint32](t, w.seg, "word"), w.agent()
		wake := func(n int) int {
			woken, err := waitq.FutexWake(word, n)
			require.NoError(t, err)
			require.LessOrEqual(t, woken, n)
			return woken
		}
		assert.Zero(t, wake(1))
		var calls []*call
		for _, d := range []time.Duration{time.Hour, math.MaxInt64 - 1, waitq.Forever} {
			calls = append(calls, p.start(doFutexWait, args{Timeout: d}))
		}
		for n, want := range map[int]int{1: 1, 2: 2, waitq.All: 3, 1 << 32: 3, math.MaxInt: 3} {
			w.eventually("a wake finds them asleep", func() bool { return wake(0)+wake(n) == want })
		}
		assert.Panics(t, func() { wake(-1) })
		word.Store(1)
		wake(waitq.All)
		allReturn(nil, calls...)
	})
}
