package shmsync_test

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmsync"
)

// lightSemaphore returns a new peer's handle, which has been used so often that its releases have no fence.
func lightSemaphore(t require.TestingT, seg *waitq.Segment, permits int64) *shmsync.Semaphore {
	sem, err := shmsync.OpenSemaphore(seg, "light", permits)
	require.NoError(t, err)
	for range fence.Often {
		require.NoError(t, sem.Acquire(context.Background(), 1))
		sem.Release(1)
	}
	mem, err := seg.Lookup(string(shape.KindSemaphore), "light")
	require.NoError(t, err)
	shared, err := shape.View[shape.Semaphore](mem)
	require.NoError(t, err)
	testproc.Eventually(t, "releases drop their fence", func() bool {
		require.NoError(t, sem.Acquire(context.Background(), 1))
		sem.Release(1)
		return shared.Holders.Light.Load() == layout.Yes
	})
	return sem
}

// Units pass between an account's two words when one peer's goroutines overlap.
func TestOverlappingGoroutinesKeepTheCount(t *testing.T) {
	testproc.Backstops(t, backstop.Light|backstop.SecondLook)
	const permits = 3
	seg, err := waitq.Anonymous()
	require.NoError(t, err)
	defer seg.Close()
	sem, ctx := lightSemaphore(t, seg, permits), testproc.Context(t)
	var inUse atomic.Int64
	var wg sync.WaitGroup
	for seed := range uint64(4) {
		wg.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 20_000 {
				n := 1 + random.Int64N(4)/3
				if !assert.NoError(t, sem.Acquire(ctx, n)) || !assert.LessOrEqual(t, inUse.Add(n), int64(permits)) {
					return
				}
				inUse.Add(-n)
				sem.Release(n)
			}
		})
	}
	wg.Wait()
	assert.EqualValues(t, permits, sem.Available())
	assert.Panics(t, func() { sem.Release(1) })
}

var lightBorrower = testproc.NewRole("light-borrower", func(c *testproc.Child) {
	seg, err := waitq.Open(c.Args[0], waitq.WithSpin(0))
	require.NoError(c, err)
	sem := lightSemaphore(c, seg, 1)
	counter, err := waitq.Var[int](seg, "counter")
	require.NoError(c, err)
	c.Say("ready")
	c.Hear()
	for range c.Int(1) {
		require.NoError(c, sem.Acquire(context.Background(), 1))
		*counter++
		sem.Release(1)
	}
	c.Say("done")
	c.Hear() // an exit would wake the other
})

func TestReleaseWithoutAFenceWakesSleepers(t *testing.T) {
	testproc.Backstops(t, backstop.Light|backstop.SecondLook)
	path := testproc.SegmentPath(t)
	both := []*testproc.Process{lightBorrower.Start(t, path, "300000"), lightBorrower.Start(t, path, "300000")}
	for _, p := range both {
		p.Expect("ready")
	}
	for _, p := range both {
		p.Say("go")
	}
	for _, p := range both {
		p.Expect("done")
	}
	seg, err := waitq.Open(path)
	require.NoError(t, err)
	defer seg.Close()
	counter, err := waitq.Var[int](seg, "counter")
	require.NoError(t, err)
	assert.Equal(t, 600_000, *counter)
}

// readOnly calls f while a write to the semaphore, by the stage's own peer, panics as a fault.
func readOnly(t *testing.T, s *stage, f func()) {
	shared := shapeOf[shape.Semaphore](s.Segment, shape.KindSemaphore)
	start := unsafe.Pointer(shared)
	skew := int(uintptr(start) % uintptr(os.Getpagesize()))
	pages := unsafe.Slice((*byte)(unsafe.Add(start, -skew)), skew+int(unsafe.Sizeof(*shared)))
	require.NoError(t, unix.Mprotect(pages, unix.PROT_READ))
	defer func() { require.NoError(t, unix.Mprotect(pages, unix.PROT_READ|unix.PROT_WRITE)) }()
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	f()
}

// A count that is lowered and put back would show a rival permits that are
// not free. A race seldom meets that moment, so this forbids every store.
func TestReleaseOfTooManyWritesNothing(t *testing.T) {
	// A first permit that is taken alone has a word of its own.
	for _, takes := range [][]int64{{}, {1}, {2}, {1, 1}, {1, 2}} {
		t.Run(fmt.Sprint("after taking ", takes), func(t *testing.T) {
			s := role.Stage(t)
			sem, held := s.Own.Semaphore, int64(0)
			for _, n := range takes {
				require.True(t, sem.TryAcquire(n))
				held += n
			}
			rival := s.Spawn()
			rival.Do("Semaphore.Acquire %d", permits-held)
			for _, n := range []int64{held + 1, held + 2, math.MaxInt64} {
				readOnly(t, s, func() {
					defer func() { require.Contains(t, fmt.Sprint(recover()), "more than this peer holds", "Release(%d)", n) }()
					sem.Release(n)
				})
			}
			require.Zero(t, sem.Available())
			require.Equal(t, "false", rival.Ask("Semaphore.TryAcquire 1"))
			sem.Release(held)
			require.Equal(t, held, sem.Available())
		})
	}
}
