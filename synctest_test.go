package waitq_test

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
)

// Go's timers stand still in a bubble while a goroutine is in the kernel, as a peer's watcher always is.
func TestTimeoutsExpireInABubble(t *testing.T) {
	crowd := func(call func()) {
		var all sync.WaitGroup
		for range 2 * waitq.WaitThreads { // elsewhere, some would park
			all.Go(call)
		}
		all.Wait()
	}
	expire := func(t *testing.T, seg *waitq.Segment) {
		q := queue(t, seg, "q")
		timeOut := func() { assert.Equal(t, context.DeadlineExceeded, errorOf(q.WaitTimeout(t.Context(), brief, never))) }
		crowd(timeOut)

		e := q.NewEntry()
		defer e.Finish()
		require.NoError(t, e.Prepare(t.Context()))
		assert.Equal(t, context.DeadlineExceeded, errorOf(e.ScheduleTimeout(t.Context(), brief)))

		require.NoError(t, q.Lock(t.Context()))
		defer q.Unlock()
		crowd(timeOut)
		crowd(func() { assert.Zero(t, q.Wake()) })
	}
	within := func(t *testing.T, test func(*testing.T)) {
		require.NoError(t, receive(t, spawn(func() error { synctest.Test(t, test); return nil })))
	}
	t.Run("opened inside", func(t *testing.T) { within(t, func(t *testing.T) { expire(t, anonymous(t)) }) })
	t.Run("opened outside", func(t *testing.T) {
		seg := anonymous(t)
		within(t, func(t *testing.T) { expire(t, seg) })
	})
}
