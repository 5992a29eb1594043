package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/cmd/waitq/internal/report"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/pipe"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/topic"
)

const churned = "churned"

// churnObjects makes an object of some kind under one of a few names, and deletes it. The
// names come last, so that an observer is slow from seeing such an object to reading it.
func churnObjects(seg *waitq.Segment) (err error) {
	name := fmt.Sprint("z", seg.Self(), "-", rand.IntN(2))
	switch rand.IntN(5) {
	case 0:
		_, err = mailbox.Open(seg, name, mailbox.Config{Capacity: 1 + rand.IntN(64)})
	case 1:
		_, err = pipe.OpenReader(seg, name, pipe.WithCapacity(256<<10))
	case 2:
		var table *shmsync.LockTable
		if table, err = shmsync.OpenLockTable(seg, name); err == nil && table.TryLock(name) {
			table.Unlock(name)
		}
	case 3:
		var news *topic.Topic
		if news, err = topic.Open(seg, name, topic.Config{Bytes: 1 + rand.IntN(4096)}); err == nil {
			must(news.Subscribe())
			err = news.TryPublish(nil)
		}
	default:
		_, err = seg.Object("noise", name, 1+rand.IntN(256<<10), func(mem []byte) {
			for i := range mem {
				mem[i] = byte(i) | 0x81
			}
		})
	}
	if err != nil {
		return err
	}
	runtime.Gosched()
	seg.Release(name)
	return seg.Delete(name)
}

// churnKeys takes two keys in order, so that it never deadlocks.
func churnKeys(table *shmsync.LockTable) error {
	first := rand.IntN(4)
	for _, key := range []string{fmt.Sprint(first), fmt.Sprint(first + 1)} {
		if err := table.Lock(context.Background(), key); err != nil {
			return err
		}
		defer table.Unlock(key)
	}
	return nil
}

// churnBlocks leaves blocks of entries to be freed.
func churnBlocks() error {
	seg, err := waitq.Open(churned)
	if err != nil {
		return err
	}
	defer seg.Close()
	q, err := seg.Queue("crowd")
	for i := 0; i < 500 && err == nil; i++ {
		err = q.NewEntry().Add(context.Background())
	}
	return err
}

// hog takes every page of the file system for a moment, so that a read of one that has been given back faults.
func hog() error {
	f, err := os.Create("/dev/shm/hog")
	if err != nil {
		return err
	}
	defer f.Close()
	page := make([]byte, 4096)
	for end := time.Now().Add(20 * time.Millisecond); time.Now().Before(end); {
		_, _ = f.Write(page) // it is meant to fail
	}
	defer time.Sleep(20 * time.Millisecond) // for the others to have room
	return f.Truncate(0)
}

var churnWatcher = testproc.NewRole("churn-watcher", func(c *testproc.Child) {
	require.NoError(c, unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
	require.NoError(c, unix.Mount("tmpfs", "/dev/shm", "tmpfs", 0, "size=4m"))
	runtime.GOMAXPROCS(8) // so that the kernel interleaves the goroutines, however few the cores
	steady := must(waitq.Open(churned))
	require.True(c, must(shmsync.OpenMutex(steady, "steady")).TryLock())
	chores := []func() error{churnBlocks, hog}
	for range 2 {
		seg := must(waitq.Open(churned))
		table := must(shmsync.OpenLockTable(must(waitq.Open(churned)), "rows"))
		chores = append(chores, func() error { return churnObjects(seg) }, func() error { return churnKeys(table) })
	}
	var stop atomic.Bool
	var churners sync.WaitGroup
	for _, chore := range chores {
		churners.Go(func() {
			for !stop.Load() {
				if err := chore(); !errors.Is(err, waitq.ErrNoSpace) {
					assert.NoError(c, err)
				}
			}
		})
	}

	look := func(args ...string) string {
		out, err := exec.Command(binary, args...).CombinedOutput()
		require.NoError(c, err, "%s", out)
		return string(out)
	}
	culls := &store.Of(steady).Mem().Header.Books.Culls
	for start := time.Now(); time.Since(start) < time.Duration(c.Int(0))*time.Second || culls.Load() < 3; {
		page := look("inspect", churned)
		require.Regexp(c, `steady +mutex +locked`, page)
		require.False(c, strings.Contains(page, "Deadlock") || strings.Contains(page, "Warning"), page)
		require.NotContains(c, look("ls", "--json"), `"error"`)
		look("check", churned)
		// Starting a process takes far longer than looking.
		for range 20 {
			r, err := report.Inspect(churned)
			require.NoError(c, errors.Join(err, report.Check(churned)))
			require.Empty(c, r.Cycles)
		}
	}
	stop.Store(true)
	churners.Wait()
	look("check", churned)
})

func TestLookingAtAChurningSegment(t *testing.T) {
	probe := exec.Command(binary, "--version")
	probe.SysProcAttr = inNamespace(unix.CLONE_NEWNS)
	testproc.Need(t, "a mount namespace", probe.Run())
	churnWatcher.StartWith(t, func(cmd *exec.Cmd) { cmd.SysProcAttr = inNamespace(unix.CLONE_NEWNS) }, "3").Wait()
}
