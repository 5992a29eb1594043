package remote

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
)

// AwaitQueued waits until q, of the segment at path, has exactly n waiters and all are asleep.
// One that is merely linked has yet to test its condition, and may take what is meant for another.
func AwaitQueued(t *testing.T, path string, q *waitq.Queue, n int) {
	t.Helper()
	file, err := shm.Observe(path)
	require.NoError(t, err)
	defer file.Close()
	mem, err := file.Map()
	require.NoError(t, err)
	testproc.Eventually(t, fmt.Sprint(n, " sleep in the queue"), func() bool {
		waiters, sleepers := q.Waiters(), map[waitq.PeerID]int{}
		require.NoError(t, arena.Entries(mem, func(e arena.Entry) {
			if state := e.State.Load(); state&layout.Waiting != 0 && e.Queue.Load() != 0 && asleep(state) {
				sleepers[waitq.PeerID(state.Owner())]++
			}
		}))
		for _, w := range waiters {
			if sleepers[w.Peer]--; sleepers[w.Peer] < 0 {
				return false
			}
		}
		return len(waiters) == n && q.Holder() == 0
	})
}

// asleep says whether a waiter is in bed, with no reason to get up.
func asleep(state layout.State) bool { return state&layout.Bed != layout.Awake && !state.Roused() }
