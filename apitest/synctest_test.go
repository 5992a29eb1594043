package apitest

import (
	"context"
	"os"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/testproc"
)

// Go's timers stand still in a bubble while a goroutine is in the kernel, as a peer's watcher always is.
func TestTimeoutsExpireInABubble(t *testing.T) {
	crowd := func(call func()) {
		var all sync.WaitGroup
		for range 24 { // elsewhere, some would park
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
	t.Run("opened inside", func(t *testing.T) { testproc.InBubble(t, func(t *testing.T) { expire(t, anonymous(t)) })() })
	t.Run("opened outside", func(t *testing.T) {
		seg := anonymous(t)
		testproc.InBubble(t, func(t *testing.T) { expire(t, seg) })()
	})
}

func TestPeerInABubblePatrols(t *testing.T) {
	needKernel(t, "seccomp")
	testproc.Backstops(t, backstop.Patrol)
	w := newWorld(t, processes)
	w.config.Refused, w.config.Errno = []uintptr{unix.SYS_SET_ROBUST_LIST}, 0
	holder := w.agent()
	holder.do(doLock, args{})
	wait := testproc.InBubble(t, func(t *testing.T) {
		q := queue(t, open(t, w.config.Path), "jobs")
		require.NoError(t, q.Lock(t.Context()))
		assert.True(t, q.OwnerDied())
	})
	w.eventually("it sleeps", func() bool { return lockSleepers(w.q) == 1 })
	require.NoError(t, w.seg.Close())
	holder.Kill()
	wait()
}

func TestOpenInABubbleOutwaitsAStrangersFlock(t *testing.T) {
	_, path := inTmp(t)
	require.NoError(t, openError(path))
	f, err := os.Open(path)
	require.NoError(t, err)
	defer f.Close()
	require.NoError(t, unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB))
	testproc.InBubble(t, func(t *testing.T) { assert.NoError(t, openError(path)) })()
}
