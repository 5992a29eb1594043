package apitest

import (
	"context"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

// This file is contexts that many sleeps use in turn, which are watched by a goroutine.

// nap begins a wait, and returns once it sleeps. wake ends it.
func nap(ctx context.Context, t *testing.T, q *waitq.Queue) (result <-chan error, wake func()) {
	var over atomic.Bool
	result = spawn(func() error { return q.Wait(ctx, over.Load) })
	testproc.Eventually(t, "it sleeps", func() bool { return sleepersOf(q) == 1 })
	return result, func() { over.Store(true); q.Wake() }
}

func naps(ctx context.Context, t *testing.T, q *waitq.Queue, n int) {
	for range n {
		result, wake := nap(ctx, t, q)
		wake()
		require.NoError(t, receive(t, result))
	}
}

func TestContextEndsASleepHoweverManyItHasSeen(t *testing.T) {
	q := queue(t, anonymous(t), "q")
	for _, between := range []int{0, 7, 8} { // sleeps under other contexts, enough of which displace it
		for before := range 6 {
			ctx, cancel := context.WithCancel(t.Context())
			naps(ctx, t, q, before)
			for range between {
				naps(testproc.Context(t), t, q, 1)
			}
			result, _ := nap(ctx, t, q)
			cancel()
			require.ErrorIs(t, receive(t, result), context.Canceled)
		}
	}
}

func TestEndOfAnEarlierContextEndsNoSleep(t *testing.T) {
	q := queue(t, anonymous(t), "q")
	earlier, cancel := context.WithCancel(t.Context())
	naps(earlier, t, q, 5)
	before := contextWatchers()
	result, wake := nap(context.Background(), t, q)
	cancel()
	testproc.Eventually(t, "it has been stirred, and sleeps again", func() bool { return contextWatchers() < before && sleepersOf(q) == 1 })
	wake()
	require.NoError(t, receive(t, result))
}

func TestFewContextsAreWatchedAndNoneAfterClose(t *testing.T) {
	watched := func(n int) {
		testproc.Eventually(t, "so many are watched", func() bool { return contextWatchers() == n })
	}
	watched(0)
	seg := anonymous(t)
	q := queue(t, seg, "q")
	for range 12 {
		naps(testproc.Context(t), t, q, 5)
	}
	watched(8)
	require.NoError(t, seg.Close())
	watched(0)
}

func contextWatchers() int {
	stacks := make([]byte, 1<<20)
	return strings.Count(string(stacks[:runtime.Stack(stacks, true)]), "created by github.com/waitq/waitq/internal/sleep.(*hooks).watches")
}
