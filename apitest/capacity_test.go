package apitest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

var fullHouseRole = testproc.NewRole("full-house", func(c *testproc.Child) {
	for range c.Int(1) {
		seg, err := waitq.Open(c.Args[0])
		require.NoError(c, err)
		require.NoError(c, queue(c, seg, "jobs").NewEntry(waitq.Exclusive()).Add(context.Background()))
		c.Say(busy)
	}
	c.Say("seated")
	c.Hear()
})

func TestMaxPeers(t *testing.T) {
	if hurried() {
		t.Skip("starts a thousand threads")
	}
	w := newWorld(t, processes)
	require.GreaterOrEqual(t, w.seg.MaxPeers(), 1024)
	const houses = 4 // each stays within the usual limit of 1,024 descriptors
	each := (w.seg.MaxPeers() - 1) / houses
	var crowds []*testproc.Process
	for range houses {
		crowds = append(crowds, fullHouseRole.Start(t, w.seg.Path(), fmt.Sprint(each)))
	}
	for _, p := range crowds {
		expectAfterWork(t, p, "seated")
	}
	rest := w.agents(w.seg.MaxPeers() - 1 - houses*each)
	last := rest[len(rest)-1]
	slots := map[int]bool{}
	for _, p := range w.seg.Peers() {
		slots[p.ID.Slot()] = true
	}
	require.Len(t, slots, w.seg.MaxPeers())
	assert.ErrorIs(t, openError(w.seg.Path()), waitq.ErrNoSpace)
	assert.Equal(t, houses*each, w.q.WakeAll())

	last.do(doLock, args{})
	last.Kill()
	require.NoError(t, w.q.Lock(testproc.Context(t)))
	w.q.Unlock()
	assert.NoError(t, openError(w.seg.Path()), "a dead peer's seat is free")

	for _, p := range crowds {
		p.Kill()
	}
	w.eventually("all are retired", func() bool { return len(w.seg.Peers()) == len(rest) && w.q.Len() == 0 })
}

func TestManyNamedQueues(t *testing.T) {
	t.Parallel()
	w, n := newWorld(t, peers), scaled(100_000)
	mine, theirs := numbered(t, w.seg, n), numbered(t, w.agent().local.seg, n)
	assert.Len(t, w.seg.Objects(), n+2)
	for _, q := range mine {
		require.True(t, q.TryLock(), "two names share a queue")
	}
	assert.Equal(t, n, sum(theirs, func(q *waitq.Queue) int {
		if q.Holder() == w.seg.Self() {
			return 1
		}
		return 0
	}))
}

func TestMillionWaiters(t *testing.T) {
	t.Parallel()
	w, n := newWorld(t, peers), scaled(1_000_000)
	s := w.agent().local
	before := statOf(t, w.seg.Path()).Blocks * 512
	entries := make([]*waitq.Entry, n)
	for i := range entries {
		entries[i] = s.q.NewEntry(waitq.Exclusive())
		if err := entries[i].Add(t.Context()); err != nil {
			require.NoError(t, err, "waiter %d", i)
		}
	}
	assert.Equal(t, n, w.q.Len())
	assert.LessOrEqual(t, statOf(t, w.seg.Path()).Blocks*512-before, int64(128*n))
	require.NoError(t, w.seg.Check())

	// This would take hours if each wake passed all those already woken.
	for range n / 2 {
		if w.q.Wake() != 1 {
			require.FailNow(t, "a wake woke nobody")
		}
	}
	assert.True(t, woken(t, entries[n/2-1]))
	assert.False(t, woken(t, entries[n/2]))
	assert.Equal(t, n/2, w.q.WakeAll())
	for _, e := range entries[:n/2] {
		e.Finish()
	}
	require.NoError(t, s.seg.Close())
	assert.False(t, w.q.Active())
}

// outgrow fills the segment at path, and sees that it goes on working.
func outgrow(t require.TestingT, path string, opts ...waitq.Option) {
	ctx := context.Background()
	seg, err := waitq.Open(path, opts...)
	require.NoError(t, err)
	defer seg.Close()
	s := siteOf(t, seg)
	require.ErrorIs(t, errorOf(seg.Object("blob", "huge", 64<<20, nil)), waitq.ErrNoSpace)

	var blobs [][]byte
	for size := 100_000; size > 0; {
		mem, err := seg.Object("blob", fmt.Sprint(len(blobs)), size, nil)
		if err != nil {
			require.ErrorIs(t, err, waitq.ErrNoSpace)
			require.ErrorContains(t, err, path)
			size /= 10
			continue
		}
		fill(byte(len(blobs)))(mem)
		blobs = append(blobs, mem)
	}
	require.Greater(t, len(blobs), 5, "the failure of a huge object must use up nothing")

	late, err := waitq.Open(path, waitq.WithMaxSize(1<<30))
	require.NoError(t, err, "objects leave room for a few more peers")
	defer late.Close()
	other := siteOf(t, late)
	require.ErrorIs(t, errorOf(late.Object("blob", "more", 100_000, nil)), waitq.ErrNoSpace)

	var entries []*waitq.Entry
	for err == nil {
		entries = append(entries, s.q.NewEntry())
		err = entries[len(entries)-1].Add(ctx)
	}
	require.ErrorIs(t, err, waitq.ErrNoSpace)
	require.ErrorIs(t, s.q.Wait(ctx, never), waitq.ErrNoSpace)
	require.ErrorIs(t, errorOf(s.q.Notify(make(chan struct{}, 1))), waitq.ErrNoSpace)
	for err = nil; err == nil; {
		var last *waitq.Segment
		if last, err = waitq.Open(path); err == nil {
			defer last.Close()
		}
	}
	require.ErrorIs(t, err, waitq.ErrNoSpace)

	// A lock needs no room, even to wait for it.
	require.NoError(t, other.q.Lock(ctx))
	short, cancel := context.WithTimeout(ctx, brief)
	defer cancel()
	require.Equal(t, context.DeadlineExceeded, s.q.Lock(short))
	locked := spawn(func() error { return s.q.Lock(ctx) })
	other.q.Unlock()
	require.NoError(t, <-locked)
	require.ErrorIs(t, s.q.WaitLocked(ctx, never), waitq.ErrNoSpace)
	s.q.Unlock()

	require.Equal(t, len(entries)-1, other.q.WakeAll())
	entries[0].Finish()
	require.Equal(t, context.DeadlineExceeded, errorOf(s.q.WaitTimeout(ctx, brief, never)))
	for i, mem := range blobs {
		require.EqualValues(t, byte(i), mem[len(mem)-1])
	}
	require.NoError(t, seg.Check())
}

func TestSegmentReachesItsLimit(t *testing.T) {
	path := testproc.SegmentPath(t)
	const limit = 1<<20 + 1001
	outgrow(t, path, waitq.WithMaxSize(limit))
	assert.LessOrEqual(t, statOf(t, path).Size, int64(limit))
}

var smallDiskRole = testproc.NewRole("small-disk", func(c *testproc.Child) {
	dir := c.Args[0]
	require.NoError(c, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"))
	outgrow(c, dir+"/segment")

	require.ErrorIs(c, openError(dir+"/second"), waitq.ErrNoSpace)
	files, err := os.ReadDir(dir)
	require.NoError(c, err)
	require.Len(c, files, 1)
})

func TestSegmentOutgrowsItsFileSystem(t *testing.T) {
	needNamespace(t, unix.CLONE_NEWNS)
	private := func(cmd *exec.Cmd) { cmd.SysProcAttr.Unshareflags = unix.CLONE_NEWNS }
	smallDiskRole.StartWith(t, private, filepath.Dir(testproc.SegmentPath(t))).Wait()
}

var smallFilesRole = testproc.NewRole("small-files", func(c *testproc.Child) {
	require.NoError(c, unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1 << 20, Max: 1 << 20}))
	outgrow(c, c.Args[0])
})

func TestSegmentOutgrowsTheLimitOnFiles(t *testing.T) {
	smallFilesRole.Start(t, testproc.SegmentPath(t)).Wait()
}

func TestSmallestSegmentIsUsable(t *testing.T) {
	w := newWorld(t, peers, waitq.WithMaxSize(128<<10))
	pingPong(w, 10)
}
