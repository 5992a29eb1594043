package apitest

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

func threadsOf(t require.TestingT, pid int) (ids []int) {
	tasks, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	require.NoError(t, err)
	for _, task := range tasks {
		id, err := strconv.Atoi(task.Name())
		require.NoError(t, err)
		ids = append(ids, id)
	}
	return ids
}

func ownThreads(t require.TestingT) int { return len(threadsOf(t, os.Getpid())) }

func descriptors(t require.TestingT) int {
	open, err := os.ReadDir("/proc/self/fd")
	require.NoError(t, err)
	return len(open)
}

// oddSize is a size that only a segment's mappings have.
const oddSize = 1<<30 + 77<<16

// mapped returns the size of this process's address space, in segments.
func mapped(t require.TestingT) int {
	var total uint64
	for line := range strings.Lines(string(readFile(t, "/proc/self/maps"))) {
		var from, to uint64
		_, err := fmt.Sscanf(line, "%x-%x", &from, &to)
		require.NoError(t, err)
		total += to - from
	}
	return int(total / oddSize)
}

var churnerRole = testproc.NewRole("churner", func(c *testproc.Child) {
	path := c.Args[0]
	visit := func(i int) {
		seg, err := waitq.Open(path, waitq.WithMaxSize(oddSize))
		if i%16 == 15 {
			require.NoError(c, seg.Close())
			require.Error(c, openError(path, waitq.CreateOnly()))
			require.Error(c, openError(c.Args[1]))
			seg, err = waitq.Anonymous(waitq.WithMaxSize(oddSize))
		}
		require.NoError(c, err)
		q := queue(c, seg, "q")
		if i%4 == 0 {
			require.NoError(c, errorOf(q.Notify(make(chan struct{}, 1))))
			require.NoError(c, q.Lock(context.Background()))
		}
		require.NoError(c, seg.Close())
	}
	require.NoError(c, os.WriteFile(c.Args[1], []byte("no segment"), 0o600))
	files, threads, goroutines, space := descriptors(c), ownThreads(c), runtime.NumGoroutine(), mapped(c)
	for i := range c.Int(2) {
		if visit(i); i%50 == 0 {
			c.Say(busy)
		}
	}
	require.Equal(c, files, descriptors(c))
	require.Less(c, ownThreads(c), threads+16+runtime.GOMAXPROCS(0), "the runtime keeps a few idle threads")
	testproc.Eventually(c, "the goroutines end", func() bool { return runtime.NumGoroutine() <= goroutines })
	testproc.Eventually(c, "the mappings go", func() bool { runtime.GC(); return mapped(c) <= space+2 })
	require.LessOrEqual(c, statOf(c, path).Size, int64(256<<10))
	c.Say("done")
})

func TestOpenAndCloseLeakNothing(t *testing.T) {
	path := testproc.SegmentPath(t)
	resident := open(t, path, waitq.WithMaxSize(oddSize))
	visits := scaled(10_000)
	if testproc.Emulated() {
		visits = 50 // see modest
	}
	p := churnerRole.Start(t, path, path+".txt", fmt.Sprint(visits))
	t.Parallel() // the child is at work meanwhile
	expectAfterWork(t, p, "done")
	require.Len(t, resident.Peers(), 1)
	require.NoError(t, resident.Check())
}
