package apitest

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
)

// sandboxes runs a scenario with agents to which the kernel refuses a feature.
func sandboxes(t *testing.T, scenario func(*testing.T, *world)) {
	needKernel(t, "seccomp")
	features := map[string][]uintptr{
		"futex_waitv":     {unix.SYS_FUTEX_WAITV},
		"set_robust_list": {unix.SYS_SET_ROBUST_LIST, unix.SYS_GET_ROBUST_LIST},
		"inotify":         {unix.SYS_INOTIFY_INIT1, unix.SYS_INOTIFY_ADD_WATCH},
		"membarrier":      {unix.SYS_MEMBARRIER},
	}
	var all []uintptr
	for _, calls := range features {
		all = append(all, calls...)
	}
	if hurried() {
		clear(features)
	}
	features["all"] = all
	for name, calls := range features {
		for _, errno := range []unix.Errno{unix.ENOSYS, unix.EPERM} {
			t.Run(name+" "+unix.ErrnoName(errno), func(t *testing.T) {
				t.Parallel()
				w := newWorld(t, processes)
				w.config.Refused, w.config.Errno = calls, errno
				scenario(t, w)
			})
		}
	}
}

// unconfined adds a process that is outside the world's sandbox.
func (w *world) unconfined() *agent {
	refused := w.config.Refused
	defer func() { w.config.Refused = refused }()
	w.config.Refused = nil
	return w.agent()
}

// effort returns how long a process has run, and how often it has been given a CPU.
func effort(t *testing.T, pid int) (cpu time.Duration, runs int) {
	for _, thread := range threadsOf(t, pid) {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%d/schedstat", pid, thread))
		testproc.Need(t, "the scheduler's statistics", err)
		var ran, waited time.Duration
		var slices int
		_, err = fmt.Fscan(strings.NewReader(string(text)), &ran, &waited, &slices)
		require.NoError(t, err)
		cpu, runs = cpu+ran, runs+slices
	}
	return cpu, runs
}

// requireIdle waits for a spell in which a process all but sleeps, which a busy loop or a fast poll never gives.
func requireIdle(t *testing.T, pid, maxRuns int) {
	t.Helper()
	const spell = 100 * time.Millisecond
	testproc.Eventually(t, "the process is idle", func() bool {
		cpuBefore, runsBefore := effort(t, pid)
		time.Sleep(spell)
		cpu, runs := effort(t, pid)
		return cpu-cpuBefore < spell/20 && runs-runsBefore <= maxRuns
	})
}

func TestSandboxedPeersWaitWithoutBusyLoopOrFalseDeath(t *testing.T) {
	sandboxes(t, func(t *testing.T, w *world) {
		agents := w.agents(2)
		var waiters []*call
		for i := range 6 {
			waiters = append(waiters, w.sleeper(agents[i%2], exclusive))
		}
		require.NoError(t, w.q.Lock(w.ctx))
		locker := w.locker(doRepair, agents[0])
		agents[1].Stop()
		requireIdle(t, agents[0].PID(), 50)
		assert.Len(t, w.seg.Peers(), 3)
		agents[1].Continue()
		w.q.Unlock()
		locker.returns(nil)

		assert.Equal(t, []int{0, 1}, w.retested(waiters, func() { agents[0].do(doWakeN, args{N: 2}) }))
		assert.Len(t, w.retested(waiters, func() { w.q.WakeAll() }), len(waiters))
		waiters[0].cancel()
		w.openAll()
		agents[1].do(doWakeN, args{N: waitq.All})
		allReturn(nil, waiters[1:]...)
		pingPong(w, scaled(500))

		c := w.sleeper(agents[0], ordinary)
		agents[0].do(doClose, args{})
		c.returns(waitq.ErrClosed)
		assert.Zero(t, w.events(layout.EventDeath))
	})
}

func TestDeathsAreSeenIntoAndOutOfASandbox(t *testing.T) {
	sandboxes(t, func(_ *testing.T, w *world) {
		// Each dies with only the next one running.
		chain := []*agent{w.unconfined(), w.agent(), w.agent(), w.unconfined()}
		for i, holder := range chain[:len(chain)-1] {
			if i > 0 {
				w.site = siteOf(w.t, open(w.t, w.config.Path))
			}
			holder.do(doHalfUpdate, args{})
			c := w.locker(doRepair, chain[i+1])
			require.NoError(w.t, w.seg.Close())
			for _, later := range chain[i+2:] {
				later.Stop()
			}
			holder.Kill()
			c.returns(errOwnerDied)
			for _, later := range chain[i+2:] {
				later.Continue()
			}
		}
	})
}

func TestUnfencedUnlockIsHeardWithoutMembarrier(t *testing.T) {
	needKernel(t, "seccomp")
	testproc.NeedMembarrier(t)
	testproc.Backstops(t, backstop.Light|backstop.SecondLook)
	for _, errno := range []unix.Errno{unix.ENOSYS, unix.EPERM} {
		w := newWorld(t, processes)
		w.config.Refused, w.config.Errno = []uintptr{unix.SYS_MEMBARRIER}, errno
		confined := w.agent()
		confined.do(doCount, args{N: 2 * fence.Often})
		confined.do(doWakeOther, args{})
		require.Equal(t, layout.No, headOf(w.q).Light.Load(), "it must keep its own fence")
		releasesAreHeard(t, w, w.unconfined(), confined)
	}
}

// awaitWatcher waits until an idle agent's watcher is asleep in futex_waitv, where it has no timeout.
func awaitWatcher(t *testing.T, p *agent) {
	t.Helper()
	if _, _, errno := unix.Syscall6(unix.SYS_FUTEX_WAITV, 0, 0, 0, 0, 0, 0); errno != unix.EINVAL {
		testproc.Need(t, "futex_waitv", errno)
	}
	testproc.Eventually(t, "the watcher sleeps", func() bool {
		return slices.ContainsFunc(threadsOf(t, p.PID()), func(thread int) bool {
			call, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%d/syscall", p.PID(), thread))
			testproc.Need(t, "a view of a child's system calls", err)
			return strings.HasPrefix(string(call), fmt.Sprint(unix.SYS_FUTEX_WAITV, " "))
		})
	})
}

// The kernel tells nobody of this death, so the watchers must have begun to poll when the peer joined.
func TestDeathOfALateJoinerWithoutARobustListIsSeen(t *testing.T) {
	needKernel(t, "seccomp")
	w := newWorld(t, processes)
	w.config.Refused, w.config.Errno = []uintptr{unix.SYS_SET_ROBUST_LIST}, unix.EPERM
	require.NoError(t, w.seg.Close()) // which leaves one watcher
	survivor := w.unconfined()
	awaitWatcher(t, survivor)
	holder := w.agent()
	holder.do(doHalfUpdate, args{})
	holder.Kill()
	survivor.start(doRepair, args{}).returns(errOwnerDied)
}
