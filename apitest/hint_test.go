package apitest

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/host"
	"github.com/waitq/waitq/internal/watch"
)

// This file is deaths of which the kernel's hint comes late, to the wrong peer or not at all.

func TestHintSurvivesProcessMrelease(t *testing.T) {
	needKernel(t, "robust lists")
	w := newWorld(t, processes)
	heir := w.agent()
	for range scaled(60) {
		holder := w.agent()
		holder.do(doHalfUpdate, args{})
		c := w.locker(doRepair, heir)
		testproc.Need(t, "process_mrelease", host.KillAndRelease(holder.PID()))
		c.returns(errOwnerDied)
	}
}

func TestDeathIsSeenPastFrozenPeers(t *testing.T) {
	needKernel(t, "robust lists")
	testproc.Backstops(t, backstop.Patrol)
	w := newWorld(t, processes)
	require.NoError(t, w.seg.Close())
	// The kernel wakes the longest sleeper on each word, so these take every hint.
	idle, holder := w.agents(layout.Lanes), w.agent()
	holder.do(doHalfUpdate, args{})
	var pids []int
	for _, p := range idle {
		p.Stop() // which makes its watcher sleep anew, on the holder's words too
		p.Continue()
		awaitWatcher(t, p)
		pids = append(pids, p.PID())
	}
	freezer, err := host.NewFreezer()
	if err != nil {
		t.Skipf("the host does not let this test use a cgroup v1 freezer: %v", err)
	}
	defer func() { assert.NoError(t, freezer.Close()) }()
	require.NoError(t, freezer.Freeze(pids...))

	heir := w.agent()
	c := heir.start(doRepair, args{})
	awaitWatcher(t, heir)
	holder.Kill()
	c.returns(errOwnerDied)
}

// The victim believes that it has a robust list, and has none.
func TestDeathWithoutAnyHintIsSeen(t *testing.T) {
	needKernel(t, "seccomp")
	testproc.Backstops(t, backstop.Patrol)
	w := newWorld(t, processes)
	w.config.Refused, w.config.Errno = []uintptr{unix.SYS_SET_ROBUST_LIST}, 0
	holder := w.agent()
	holder.do(doHalfUpdate, args{})
	c := w.locker(doRepair, w.unconfined())
	holder.Kill()
	c.returns(errOwnerDied)
}

var doAwaitFollowing = newAction("await-following", func(context.Context, *site, args) error {
	for stacks := make([]byte, 1<<20); !bytes.Contains(stacks[:runtime.Stack(stacks, true)], []byte("liveness.follow(")); {
		time.Sleep(time.Millisecond)
	}
	return nil
})

// follower returns a new peer once it has left the patrol to others. The timer slots must be taken.
func (w *world) follower() *agent {
	p := w.agent()
	p.Stop() // so that it cannot come first in the next round
	patrolled := &headerOf(w.seg).Patrolled
	last := patrolled.Load()
	w.eventually("a round is patrolled", func() bool { return patrolled.Load() != last })
	p.Continue()
	p.do(doAwaitFollowing, args{})
	return p
}

func TestFollowerPatrolsWhenNobodyElseDoes(t *testing.T) {
	needKernel(t, "seccomp")
	testproc.Backstops(t, backstop.Patrol)
	w := newWorld(t, processes)
	others := w.agents(watch.TimerSlots - 1)
	plain := w.config
	w.config.Refused, w.config.Errno = []uintptr{unix.SYS_SET_ROBUST_LIST}, 0
	holder := w.agent()
	holder.do(doHalfUpdate, args{})
	w.config = plain
	heir := w.follower()
	c := w.locker(doRepair, heir)
	require.NoError(t, w.seg.Close())
	for _, p := range others {
		p.Stop()
	}
	holder.Kill()
	c.returns(errOwnerDied)
}

// The others go on patrolling, so only Close can end the follower's sleep.
func TestFollowerCloses(t *testing.T) {
	testproc.Backstops(t, backstop.Patrol)
	w := newWorld(t, processes)
	w.agents(watch.TimerSlots - 1)
	follower := w.follower()
	follower.do(doClose, args{})
	require.False(t, w.seg.Alive(follower.id))
}

// doFork leaves a child that has not called exec, and so shares the peer's lock. It ends when descriptor 3 does.
var doFork = newAction("fork", func(context.Context, *site, args) error { return host.Fork(3) })

func TestForkedChildrenHoldUpNoOtherDeath(t *testing.T) {
	needKernel(t, "robust lists")
	w := newWorld(t, processes)
	require.NoError(t, w.seg.Close())
	heir := w.agent()
	lifeline, cut, err := os.Pipe()
	require.NoError(t, err)
	defer lifeline.Close()
	defer cut.Close()
	var parents []*agent
	for range 12 {
		parents = append(parents, w.process(func(cmd *exec.Cmd) { cmd.ExtraFiles = []*os.File{lifeline} }))
	}
	holder := w.agent()
	for _, p := range parents {
		p.do(doFork, args{})
		p.Kill()
	}
	holder.do(doHalfUpdate, args{})
	c := heir.start(doRepair, args{})
	awaitWatcher(t, heir)
	holder.Kill()
	c.returns(errOwnerDied)

	require.NoError(t, cut.Close())
	for _, p := range parents {
		heir.do(doAwaitExit, args{Peer: p.id})
	}
}

var doAwaitExit = newAction("await-exit", func(ctx context.Context, s *site, a args) error { return s.seg.WaitExit(ctx, a.Peer) })

func TestTryLockSucceedsOnceTheHolderIsReaped(t *testing.T) {
	w := newWorld(t, processes)
	for range scaled(60) {
		holder := w.agent()
		holder.do(doLock, args{})
		require.False(t, w.q.TryLock() || w.seg.Gone(holder.id) || w.seg.Gone(w.seg.Self()))
		require.NoError(t, unix.Kill(holder.PID(), unix.SIGKILL))
		for errors.Is(unix.Waitid(unix.P_PID, holder.PID(), nil, unix.WEXITED|unix.WNOWAIT, nil), unix.EINTR) {
		}
		require.True(t, w.q.TryLock())
		require.True(t, w.q.OwnerDied())
		w.q.MarkConsistent()
		w.q.Unlock()
	}
}

// Whoever retires a dead holder may have the lock for a moment, to unlink that peer's entries.
func TestTryLockOutwaitsAPassingHold(t *testing.T) {
	w := newWorld(t, processes)
	h, passer := headOf(w.q), w.agent()
	w.eventually("a round in which the hold ends in time", func() bool {
		h.Owner.Store(layout.Hold(passer.id))
		start := time.Now()
		ended := spawn(func() error { time.Sleep(time.Millisecond); h.Owner.Store(0); return nil })
		locked := w.q.TryLock()
		require.True(t, locked || time.Since(start) >= brief, "it gave up at once")
		require.NoError(t, receive(t, ended))
		return locked
	})
}
