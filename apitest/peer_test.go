package apitest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
)

func TestPeers(t *testing.T) {
	w := newWorld(t, processes)
	p := w.agent()
	peers := w.seg.Peers()
	require.Len(t, peers, 2)
	assert.Equal(t, w.seg.Self(), peers[0].ID)
	assert.Equal(t, os.Getpid(), peers[0].PID)
	assert.Equal(t, p.id, peers[1].ID)
	assert.Equal(t, p.PID(), peers[1].PID)
	assert.Contains(t, peers[1].Command, filepath.Base(os.Args[0])+" {")

	assert.True(t, w.seg.Alive(p.id))
	for _, id := range []waitq.PeerID{0, 1, p.id + 1, p.id | 1<<56, p.id + 1<<12, 1<<64 - 1} {
		assert.False(t, w.seg.Alive(id), "%#x", id)
		assert.Less(t, id.Slot(), w.seg.MaxPeers())
		assert.NoError(t, w.seg.WaitExit(w.ctx, id))
	}
	p.Kill()
	w.eventually("Alive turns false by itself", func() bool { return !w.seg.Alive(p.id) })
	assert.Equal(t, peers[:1], w.seg.Peers())
}

func TestSlotsAreReusedAndIDsAreNot(t *testing.T) {
	path := testproc.SegmentPath(t)
	seen := map[waitq.PeerID]bool{0: true}
	for range 20 { // with nobody else to keep the segment open
		seg := open(t, path)
		id := seg.Self()
		assert.False(t, seen[id])
		assert.Less(t, id, waitq.PeerID(1<<56))
		assert.Zero(t, id.Slot())
		for old := range seen {
			assert.False(t, seg.Alive(old))
		}
		seen[id] = true
		require.NoError(t, seg.Close())
	}
}

func TestIDsRunOutRatherThanWrap(t *testing.T) {
	w := newWorld(t, peers)
	headerOf(w.seg).Births.Store(layout.MaxSerial - 1)
	last := w.agent()
	assert.Less(t, last.id, waitq.PeerID(1<<56))
	c := w.sleeper(last, exclusive)
	assert.Equal(t, last.id, w.q.Waiters()[0].Peer)
	assert.ErrorIs(t, openError(w.seg.Path()), waitq.ErrNoSpace)
	w.Tokens.Store(1)
	w.q.Wake()
	c.returns(nil)
}

var (
	doWaitExit = newAction("wait-exit", func(ctx context.Context, s *site, a args) error { return s.seg.WaitExit(ctx, a.Peer) })
	doExit     = newAction("exit", func(context.Context, *site, args) error { os.Exit(0); return nil })
	doExec     = newAction("exec", func(context.Context, *site, args) error {
		cat, err := exec.LookPath("cat")
		if err != nil {
			return err
		}
		return unix.Exec(cat, []string{"cat"}, nil)
	})
)

// endings are the ways in which a process's peer can go.
var endings = map[string]func(*agent){
	"kill":  func(p *agent) { p.Kill() },
	"close": func(p *agent) { p.do(doClose, args{}) },
	"exit":  func(p *agent) { p.start(doExit, args{}) },
	"exec":  func(p *agent) { p.start(doExec, args{}) },
}

func TestWaitExit(t *testing.T) {
	for name, end := range endings {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, processes)
			watcher, p := w.agent(), w.agent()
			assert.Equal(t, context.DeadlineExceeded, w.seg.WaitExit(briefly(t), p.id))
			c := watcher.start(doWaitExit, args{Peer: p.id})
			w.eventually("it sleeps", func() bool { return sleepersOf(exitQueue(w.seg)) == 1 })
			end(p)
			c.returns(nil)
			assert.False(t, w.seg.Alive(p.id))
		})
	}
}

func TestOpenSettlesEarlierDeaths(t *testing.T) {
	w := newWorld(t, processes)
	p, stopped := w.agent(), w.agent()
	w.sleeper(p, exclusive)
	p.do(doHalfUpdate, args{})
	require.NoError(t, w.seg.Close())
	stopped.Stop()
	p.Kill()

	s := siteOf(t, open(t, w.config.Path))
	assert.False(t, s.seg.Alive(p.id))
	assert.True(t, s.seg.Alive(stopped.id))
	assert.Zero(t, s.q.Len())
	assert.True(t, s.q.TryLock())
	assert.True(t, s.q.OwnerDied())
}

// A copy is what a reboot leaves of a segment on a disk: peers that look well, and no kernel that knows them.
func TestOpenSettlesThePeersOfACopy(t *testing.T) {
	w := newWorld(t, peers)
	p := w.agent()
	w.sleeper(p, exclusive)
	p.do(doLock, args{})
	path := testproc.SegmentPath(t)
	require.NoError(t, os.WriteFile(path, readFile(t, w.seg.Path()), 0o600))

	s := siteOf(t, open(t, path))
	assert.Len(t, s.seg.Peers(), 1)
	assert.Zero(t, s.q.Len())
	assert.True(t, s.q.TryLock())
	assert.NoError(t, s.seg.Check())
}

var forgetfulRole = testproc.NewRole("forgetful", func(c *testproc.Child) {
	seg, err := waitq.Open(c.Args[0])
	require.NoError(c, err)
	id := seg.Self()
	for range 3 {
		runtime.GC()
	}
	// The child of a peer must not keep it alive, nor end it by exiting.
	require.NoError(c, exec.Command("true").Run())
	sleeper := exec.Command("cat")
	sleeper.Stdin = os.NewFile(3, "pipe")
	require.NoError(c, sleeper.Start())
	c.Say("%d", id)
	c.Hear()
})

func TestPeerLivesExactlyAsLongAsItsProcess(t *testing.T) {
	w := newWorld(t, processes)
	in, out, err := os.Pipe()
	require.NoError(t, err)
	defer in.Close()
	defer out.Close() // ends the grandchild
	p := forgetfulRole.StartWith(t, func(cmd *exec.Cmd) { cmd.ExtraFiles = []*os.File{in} }, w.seg.Path())
	var id waitq.PeerID
	_, err = fmt.Sscan(p.Hear(), &id)
	require.NoError(t, err)
	assert.True(t, open(t, w.seg.Path()).Alive(id))
	p.Kill()
	assert.NoError(t, w.seg.WaitExit(w.ctx, id))
}

// needNamespace skips the test unless a child can be given new namespaces.
func needNamespace(t *testing.T, flags uintptr) {
	t.Helper()
	needKernel(t, "namespaces of its own")
	probe := exec.Command("true")
	probe.SysProcAttr = &syscall.SysProcAttr{Cloneflags: flags}
	testproc.Need(t, "the right to make namespaces", probe.Run())
}

func TestPeersThatAreEachPIDOne(t *testing.T) {
	needNamespace(t, unix.CLONE_NEWPID)
	w := newWorld(t, processes)
	contained := func() *agent {
		return w.process(func(cmd *exec.Cmd) { cmd.SysProcAttr.Cloneflags = unix.CLONE_NEWPID })
	}
	first, second := contained(), contained()
	for _, p := range w.seg.Peers()[1:] {
		require.Equal(t, 1, p.PID)
	}
	allReturn(nil, first.start(doCount, args{N: 2000}), second.start(doCount, args{N: 2000}))

	first.do(doHalfUpdate, args{})
	heir := w.locker(doRepair, second)
	contained()
	require.Equal(t, first.id, w.q.Holder())
	require.False(t, heir.ended())

	second.Stop()
	first.Kill()
	third := contained()
	third.start(doRepair, args{}).returns(errOwnerDied)
	second.Continue()
	heir.returns(nil)

	third.do(doHalfUpdate, args{})
	heir = w.locker(doRepair, second)
	require.NoError(t, w.seg.Close()) // so that the death must be seen from another namespace
	third.Kill()
	heir.returns(errOwnerDied)
}

var doTimeAWait = newAction("time-a-wait", func(ctx context.Context, s *site, a args) error {
	start := time.Now()
	_, err := s.q.WaitTimeout(ctx, a.Timeout, never)
	if took := time.Since(start); took < a.Timeout {
		return fmt.Errorf("it returned after %v", took)
	}
	return err
})

func TestPeerInAnotherTimeNamespace(t *testing.T) {
	needNamespace(t, unix.CLONE_NEWTIME)
	unshare, err := exec.LookPath("unshare")
	testproc.Need(t, "unshare", err)
	for _, offset := range []string{"1000000", "-5"} {
		w := newWorld(t, processes)
		p := w.process(func(cmd *exec.Cmd) {
			cmd.Path = unshare
			cmd.Args = append([]string{"unshare", "--time", "--fork", "--kill-child", "--monotonic=" + offset}, cmd.Args...)
		})
		p.start(doTimeAWait, args{Timeout: brief}).returns(context.DeadlineExceeded)

		start := time.Now()
		w.sleeperIn(doWaitTimeout, p, args{Timeout: time.Hour})
		age := ageOf(w.q)
		assert.Positive(t, age)
		assert.Less(t, age, time.Since(start)+time.Millisecond)
		requireIdle(t, w.seg.Peers()[1].PID, 10) // a timeout on the wrong clock would keep expiring
	}
}
