package report

import (
	"context"
	"os"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/testproc"
)

func TestCycles(t *testing.T) {
	type ids = []layout.PeerID
	for name, c := range map[string]struct{ waits, want []ids }{
		"chain":          {waits: []ids{{1, 2}, {2, 3}}},
		"diamond":        {waits: []ids{{1, 2}, {1, 3}, {2, 4}, {3, 4}}},
		"tail into ring": {waits: []ids{{1, 2}, {2, 3}, {3, 4}, {4, 2}}, want: []ids{{2, 3, 4}}},
		"two rings":      {waits: []ids{{1, 2}, {2, 1}, {3, 4}, {4, 3}}, want: []ids{{1, 2}, {3, 4}}},
		"figure of 8":    {waits: []ids{{1, 2}, {2, 3}, {3, 2}, {2, 1}}, want: []ids{{1, 2}, {3, 2}}},
	} {
		g := waitGraph{}
		for _, w := range c.waits {
			g.add(Link{Who: Who{ID: w[0]}, On: Who{ID: w[1]}})
		}
		var got []ids
		for _, cycle := range g.cycles() {
			var members ids
			for i, l := range cycle {
				assert.Equal(t, cycle[(i+1)%len(cycle)].ID, l.On.ID, name)
				members = append(members, l.ID)
			}
			got = append(got, members)
		}
		assert.Equal(t, c.want, got, name)
	}
}

func TestFileShortenedUnderAnObserver(t *testing.T) {
	path := testproc.SegmentPath(t)
	join(t, path).close()
	err := observe(path, func(r liveness.Roster) error {
		require.NoError(t, os.Truncate(path, 0))
		_, err := findSites(r.Mem)
		return err
	})
	assert.ErrorIs(t, err, waitq.ErrCorrupt)
	assert.ErrorContains(t, err, "while it was being read")
}

// peer has two queues, for their locks.
type peer struct {
	x, y  *waitq.Queue
	close func()
}

func join(t *testing.T, path string) (p peer) {
	seg, err := waitq.Open(path)
	require.NoError(t, err)
	p.close = func() { require.NoError(t, seg.Close()) }
	t.Cleanup(p.close)
	p.x, err = seg.Queue("x")
	require.NoError(t, err)
	p.y, err = seg.Queue("y")
	require.NoError(t, err)
	return p
}

// inspectSlowly is Inspect with a pause after it has read the waits, and one after the holders.
func inspectSlowly(t *testing.T, path string, afterWaits, afterHolders func()) (r Report) {
	require.NoError(t, observe(path, func(roster liveness.Roster) error {
		sites, err := findSites(roster.Mem)
		require.NoError(t, err)
		afterWaits()
		for _, s := range sites {
			s.readHolders(roster.Mem)
		}
		afterHolders()
		return r.conclude(roster, sites)
	}))
	return r
}

func TestWaitsThatHaveEndedMakeNoCycle(t *testing.T) {
	path := testproc.SegmentPath(t)
	a, b, c := join(t, path), join(t, path), join(t, path)
	require.True(t, c.x.TryLock() && c.y.TryLock())
	ctx, cancel := context.WithCancel(t.Context())
	var waiters sync.WaitGroup
	waiters.Go(func() { assert.Error(t, a.x.Lock(ctx)) })
	waiters.Go(func() { assert.Error(t, b.y.Lock(ctx)) })
	testproc.Eventually(t, "two waiters", func() bool {
		r, err := Inspect(path)
		require.NoError(t, err)
		return len(r.Objects[0].Waiters)+len(r.Objects[1].Waiters) == 2
	})
	r := inspectSlowly(t, path, func() {
		cancel()
		waiters.Wait()
		c.x.Unlock()
		c.y.Unlock()
		require.True(t, a.y.TryLock() && b.x.TryLock())
	}, func() {})
	assert.Empty(t, r.Cycles)
	assert.Len(t, r.Objects[0].Holders, 1)
}

func TestHolderThatLetGoBeforeItLeftIsNotDead(t *testing.T) {
	path := testproc.SegmentPath(t)
	p := join(t, path)
	require.True(t, p.x.TryLock() && p.y.TryLock())
	r := inspectSlowly(t, path, func() {}, func() {
		p.x.Unlock()
		p.close()
	})
	assert.Empty(t, r.Objects[0].Holders)
	assert.Equal(t, lockState{}, r.Objects[0].State)
	assert.Equal(t, lockState{OwnerDied: true}, r.Objects[1].State)
}

// Damage is believed only in an object that lasts, even if its successor has its name, kind and place.
func TestObjectReplacedUnderAnObserver(t *testing.T) {
	path := testproc.SegmentPath(t)
	seg, err := waitq.Open(path, waitq.Temporary())
	require.NoError(t, err)
	defer seg.Close()
	create := func() []byte {
		mem, err := seg.Object("mailbox", "x", 4096, nil)
		require.NoError(t, err)
		return mem
	}
	create()
	_, err = Inspect(path)
	require.ErrorIs(t, err, waitq.ErrCorrupt, "it is no sound mailbox")

	seg.Release("x")
	first := create()
	r := inspectSlowly(t, path, func() {}, func() {
		seg.Release("x")
		require.Same(t, &first[0], &create()[0])
	})
	assert.Empty(t, r.Objects)
}
