package apitest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

func addressesInUse(t require.TestingT) uint64 {
	var pages uint64
	_, err := fmt.Sscan(string(readFile(t, "/proc/self/statm")), &pages)
	require.NoError(t, err)
	return pages * uint64(os.Getpagesize())
}

// limitAddresses is ulimit -v, at some room above what this process has now.
func limitAddresses(t require.TestingT, room uint64) {
	limit := addressesInUse(t) + room
	require.NoError(t, unix.Setrlimit(unix.RLIMIT_AS, &unix.Rlimit{Cur: limit, Max: limit}))
}

// oneArena keeps glibc from reserving 64 MiB for each new thread.
func oneArena(cmd *exec.Cmd) { cmd.Env = append(cmd.Env, "MALLOC_ARENA_MAX=1") }

var visitorsRole = testproc.NewRole("visitors", func(c *testproc.Child) {
	if c.Args[1] == "limited" {
		limitAddresses(c, 1<<30)
	}
	before := addressesInUse(c)
	var closed []*waitq.Segment
	var counts []*int
	for i := range 1500 {
		seg, err := waitq.Open(c.Args[0], waitq.WithMaxSize(256<<30))
		require.NoError(c, err, "peer %d", i)
		count := variable[int](c, seg, "count")
		require.Equal(c, i, *count)
		*count++
		require.NoError(c, seg.Close())
		closed, counts = append(closed, seg), append(counts, count)
	}
	require.Less(c, addressesInUse(c), before+1<<30)
	for _, count := range counts {
		require.Zero(c, *count, "a later peer has taken a closed one's addresses")
		*count = -1
	}

	// Collecting the closed peers must spare the one that now lies where their tails were.
	last, err := waitq.Open(c.Args[0])
	require.NoError(c, err)
	full := addressesInUse(c)
	runtime.KeepAlive(closed)
	testproc.Eventually(c, "the mappings go", func() bool { runtime.GC(); return addressesInUse(c) < full-100<<20 })
	require.Equal(c, 1500, *variable[int](c, last, "count"))
	require.NoError(c, last.Check())
})

func TestClosedPeersKeepOnlyTheAddressesInUse(t *testing.T) {
	needKernel(t, "room for the largest segment")
	for _, addresses := range []string{"unlimited", "limited"} {
		t.Run(addresses, func(t *testing.T) {
			visitorsRole.StartWith(t, oneArena, testproc.SegmentPath(t), addresses).Wait()
		})
	}
}

var crampedRole = testproc.NewRole("cramped", func(c *testproc.Child) {
	limitAddresses(c, 200<<20)
	seg, err := waitq.Open(c.Args[0])
	require.NoError(c, err)
	_, err = seg.Object("blob", "small", 1<<20, fill(1))
	require.NoError(c, err)
	q := queue(c, seg, "jobs")
	require.NoError(c, q.Lock(context.Background()))
	require.True(c, q.OwnerDied())
	require.NoError(c, seg.Close())
})

func TestFewAddressesServeASmallSegment(t *testing.T) {
	needKernel(t, "limit on addresses")
	path := testproc.SegmentPath(t)
	q := queue(t, open(t, path, waitq.WithMaxSize(256<<30)), "jobs")
	holder := keeperRole.Start(t, path)
	holder.Expect("locked")
	p := crampedRole.StartWith(t, oneArena, path)
	holder.Kill()
	p.Wait()
	assert.True(t, q.TryLock())
}

var outgrowerRole = testproc.NewRole("outgrower", func(c *testproc.Child) {
	const size = 16 << 20
	limitAddresses(c, 500<<20)
	seg, err := waitq.Open(c.Args[0])
	require.NoError(c, err)
	require.ErrorIs(c, errorOf(seg.Object("blob", "huge", 500<<20, nil)), waitq.ErrNoSpace)
	require.ErrorIs(c, errorOf(seg.Object("blob", "huge", 500<<20, fill(1))), waitq.ErrNoSpace, "init's copy would not fit either")
	require.Less(c, statOf(c, c.Args[0]).Size, int64(1<<20), "a refusal must use up nothing")

	var blobs [][]byte
	for {
		mem, err := seg.Object("blob", fmt.Sprint(len(blobs)), size, nil)
		if err != nil {
			require.ErrorIs(c, err, waitq.ErrNoSpace)
			require.ErrorContains(c, err, "ulimit -v")
			break
		}
		mem[size-1] = byte(len(blobs))
		blobs = append(blobs, mem)
	}
	require.Greater(c, len(blobs), 3)

	// There is still room for waiters, recovery and Go's heap.
	q := queue(c, seg, "jobs")
	for range 5000 {
		require.NoError(c, q.NewEntry().Add(context.Background()))
	}
	c.Say("full")
	require.NoError(c, q.Wait(context.Background(), q.OwnerDied))
	require.Equal(c, 5000, q.WakeAll())
	require.NoError(c, seg.Check())
	runtime.KeepAlive(make([]byte, 64<<20))
	for i, mem := range blobs {
		require.EqualValues(c, i, mem[size-1])
	}
	require.NoError(c, seg.Close())
})

func TestSegmentOutgrowsTheLimitOnAddresses(t *testing.T) {
	needKernel(t, "limit on addresses")
	path := filepath.Join(t.TempDir(), "segment")
	seg := open(t, path)
	p := outgrowerRole.StartWith(t, oneArena, path)
	p.Expect("full")
	require.NoError(t, seg.Close()) // which leaves the recovery to p
	victim := keeperRole.Start(t, path)
	victim.Expect("locked")
	victim.Kill()
	p.Wait()
}

var neighbourRole = testproc.NewRole("neighbour", func(c *testproc.Child) {
	limitAddresses(c, 300<<20)
	seg, err := waitq.Open(c.Args[0])
	require.NoError(c, err)
	c.Say("open")
	c.Hear()
	require.ErrorIs(c, errorOf(seg.Lookup("blob", "huge")), waitq.ErrNoSpace)
	require.Contains(c, seg.Objects(), waitq.ObjectInfo{Name: "huge", Kind: "blob", Size: c.Int(1)})
	require.NoError(c, seg.Check())
	require.Equal(c, 200, queue(c, seg, "jobs").WakeAll())
	require.NoError(c, seg.Close())
})

func TestFewAddressesServeWhatLiesBeforeAHugeObject(t *testing.T) {
	needKernel(t, "limit on addresses")
	const size = 320 << 20
	path := filepath.Join(t.TempDir(), "segment")
	seg := open(t, path)
	q := queue(t, seg, "jobs")
	for range 200 {
		require.NoError(t, q.NewEntry().Add(t.Context()))
	}
	p := neighbourRole.StartWith(t, oneArena, path, fmt.Sprint(size))
	p.Expect("open")
	require.NoError(t, errorOf(seg.Object("blob", "huge", size, nil)))
	p.Say("grown")
	p.Wait()
}

var closerRole = testproc.NewRole("closer", func(c *testproc.Child) {
	limitAddresses(c, 64<<30)
	for range c.Int(1) {
		seg, err := waitq.Open(c.Args[0])
		require.NoError(c, err)
		q, trying := queue(c, seg, "beyond"), make(chan struct{})
		stopped := spawn(func() error {
			for close(trying); seg.Err() == nil; {
				q.TryLock()
			}
			for range 10_000 { // Err turns before the mapping does
				q.TryLock()
			}
			return nil
		})
		<-trying
		require.NoError(c, errors.Join(seg.Close(), <-stopped))
	}
})

// A call that races with Close must never see a zeroed header beside a lock that is still shared.
func TestCloseUnderALimitRobsNobody(t *testing.T) {
	needKernel(t, "limit on addresses")
	path := testproc.SegmentPath(t)
	seg := open(t, path)
	require.NoError(t, errorOf(seg.Object("blob", "between", 16<<20, nil)))
	q := queue(t, seg, "beyond")
	require.True(t, q.TryLock())
	closerRole.StartWith(t, oneArena, path, fmt.Sprint(scaled(200))).Wait()
	assert.Equal(t, seg.Self(), q.Holder())
}

// strandedRole finds the addresses taken into which its mappings of the segment would grow: its callers', or its watcher's as well.
var strandedRole = testproc.NewRole("stranded", func(c *testproc.Child) {
	limitAddresses(c, 1<<30)
	seg, err := waitq.Open(c.Args[0])
	require.NoError(c, err)
	q := queue(c, seg, "jobs")
	for line := range strings.Lines(string(readFile(c, "/proc/self/maps"))) {
		var from, to uintptr
		_, err := fmt.Sscanf(line, "%x-%x", &from, &to)
		require.NoError(c, err)
		if strings.Contains(line, c.Args[0]) && (c.Args[1] == "both" || from == reflect.ValueOf(headerOf(seg)).Pointer()) {
			const flags = unix.MAP_PRIVATE | unix.MAP_ANONYMOUS | unix.MAP_FIXED_NOREPLACE
			_, _, errno := unix.Syscall6(unix.SYS_MMAP, to, 16<<20, unix.PROT_NONE, flags, ^uintptr(0), 0)
			require.Zero(c, errno)
		}
	}
	c.Say("cramped")
	c.Hear()
	q.WakeAll()
	require.ErrorIs(c, seg.Err(), waitq.ErrNoSpace)
	require.ErrorIs(c, q.Lock(context.Background()), waitq.ErrClosed)
	c.Say("stranded")
	c.Hear()
	require.NoError(c, seg.Close())
})

func TestPeerThatCannotReachAWaiterEndsAsADeathDoes(t *testing.T) {
	needKernel(t, "limit on addresses")
	for _, mappings := range []string{"one", "both"} {
		t.Run(mappings, func(t *testing.T) {
			w := newWorld(t, processes)
			p := strandedRole.StartWith(t, oneArena, w.config.Path, mappings)
			p.Expect("cramped")
			require.NoError(t, errorOf(w.seg.Object("blob", "between", 4<<20, nil)))
			c := w.sleeper(w.agent(), ordinary)
			w.openAll()
			p.Say("wake")
			p.Expect("stranded")
			c.returns(nil)
			w.eventually("it has gone", func() bool { return len(w.seg.Peers()) == 2 })
			p.Say("close")
			p.Wait()
		})
	}
}
