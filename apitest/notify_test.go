package apitest

import (
	"context"
	"io/fs"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
)

func notify(t *testing.T, q *waitq.Queue, opts ...waitq.WaitOption) (ch chan struct{}, stop func()) {
	t.Helper()
	ch = make(chan struct{}, 1)
	stop, err := q.Notify(ch, opts...)
	require.NoError(t, err)
	t.Cleanup(stop)
	return ch, stop
}

func TestNotifyStaysArmedUntilStop(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		waker := w.agent()
		ch, stop := notify(t, w.q)
		witness, _ := notify(t, w.q)
		for range 100 {
			waker.do(doWakeN, args{N: 0})
			receive(t, ch)
			receive(t, witness)
			require.Equal(t, 2, w.q.Len())
		}
		stop()
		stop()
		close(ch) // a late send would panic
		assert.Equal(t, 1, w.q.Wake())
		receive(t, witness)
	})
}

func TestNotifyNeverBlocks(t *testing.T) {
	w := newWorld(t, goroutines)
	stop, err := w.q.Notify(make(chan struct{}))
	require.NoError(t, err)
	defer stop()
	_, _ = notify(t, w.q) // nobody receives
	heard, _ := notify(t, w.q)
	for range 10 {
		require.Equal(t, 3, w.q.Wake())
		receive(t, heard)
	}
}

func TestNotifyObeysFilters(t *testing.T) {
	w := newWorld(t, goroutines)
	readable, _ := notify(t, w.q, waitq.Key(1))
	writable, _ := notify(t, w.q, waitq.Key(2))
	assert.Equal(t, 1, w.q.Wake(waitq.Matching(2)))
	receive(t, writable)
	assert.Empty(t, readable)
}

func TestNotifySendsAfterADeathAndOnClose(t *testing.T) {
	w := newWorld(t, processes)
	victim := w.agent()
	ch, _ := notify(t, w.q)
	victim.Kill()
	receive(t, ch)
	assert.False(t, w.seg.Alive(victim.id))
	w.awaitRetirement(victim.id)

	ch, _ = notify(t, w.q)
	require.NoError(t, w.seg.Close())
	receive(t, ch)
}

func TestNotifyFailsWithoutQueueing(t *testing.T) {
	w := newWorld(t, peers)
	_, err := w.q.Notify(nil)
	assert.ErrorIs(t, err, fs.ErrInvalid)

	w.agent().do(doLock, args{})
	_, err = w.q.Notify(make(chan struct{}, 1))
	assert.ErrorIs(t, err, context.DeadlineExceeded)
	assert.ErrorContains(t, err, `"jobs"`)
	assert.Zero(t, w.q.Len())
}
