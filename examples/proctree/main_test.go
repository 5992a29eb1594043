package main

import (
	"context"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

func TestMain(m *testing.M) {
	if os.Getenv(childVariable) != "" {
		main()
		return
	}
	m.Run()
}

func Example() {
	main()
	// Output:
	// A parent sleeps until its child exits.
	//   wait: process 2 exited with 7
	//   wait: no children
	// A child that nobody waits for stays a zombie.
	//   process 2 is a zombie
	//   wait: process 2 exited with 7
	//   wait: no children
	// An orphan passes to the first process.
	//   wait: process 2 exited with 0
	//   wait: process 3 exited with 9
	//   wait: no children
	// A child that is killed is collected too.
	//   wait: process 2 exited with -1
	//   wait: no children
}

func spawnIn(t *testing.T, path string, parent pid) *process {
	s := must(waitq.Open(path))
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return must(join(testproc.Context(t), s, parent))
}

func TestChildrenOfAKilledParentPassToInit(t *testing.T) {
	ctx, path := testproc.Context(t), testproc.SegmentPath(t)
	spawn := func(parent pid) *process { return spawnIn(t, path, parent) }
	first := spawn(0)
	requireReaped := func(want *process, wantStatus int) {
		t.Helper()
		child, status, err := first.wait(ctx)
		require.NoError(t, err)
		require.Equal(t, want.pid, child)
		require.Equal(t, wantStatus, status)
	}
	parent := spawn(first.pid)
	early, late := spawn(parent.pid), spawn(parent.pid)
	require.NoError(t, early.exit(ctx, 3))
	brief, cancel := context.WithTimeout(ctx, 5*time.Millisecond)
	defer cancel()
	_, _, err := first.wait(brief)
	require.ErrorIs(t, err, context.DeadlineExceeded, "a grandchild is not a child")

	require.NoError(t, parent.lock.Lock(ctx))
	require.NoError(t, parent.segment.Close())
	requireReaped(parent, killed)
	requireReaped(early, 3)
	require.NoError(t, late.exit(ctx, 4))
	requireReaped(late, 4)
	_, _, err = first.wait(ctx)
	require.ErrorIs(t, err, errNoChildren)
}

func TestDeathJustBeforeASleepEndsIt(t *testing.T) {
	ctx, path := testproc.Context(t), testproc.SegmentPath(t)
	parent := spawnIn(t, path, 0)
	child := spawnIn(t, path, parent.pid)
	require.NoError(t, parent.until(ctx, func() (bool, error) {
		return parent.table[child.pid].state == zombie, child.segment.Close()
	}))
}
