//go:build containers

package containers

import (
	"fmt"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/testproc"
)

// These tests show that the other tests' containers are confined as they are meant to be.

func assertOwnNamespaces(t *testing.T, a, b *container, kinds ...string) {
	for _, kind := range kinds {
		link := "/proc/self/ns/" + kind
		host, err := os.Readlink(link)
		require.NoError(t, err)
		seen := map[string]bool{host: true}
		for _, c := range []*container{a, b} {
			inode := c.ask("readlink " + link)
			assert.Regexp(t, `^`+kind+`:\[\d+\]$`, inode)
			seen[inode] = true
		}
		assert.Len(t, seen, 3)
	}
}

func TestContainersShareOnlyTheirTmpfs(t *testing.T) {
	p := newPod(t)
	a, b := p.start(alice), p.start(bob)
	assertOwnNamespaces(t, a, b, "pid", "mnt", "net", "ipc", "uts", "cgroup")
	for _, c := range []*container{a, b} {
		c.gives("readlink /proc/self", "1")
		c.gives("cat /proc/sys/kernel/hostname", c.name)
		c.gives("capacity /dev/shm", strconv.Itoa(shmSize))
		status := c.ask("cat /proc/self/status")
		for _, line := range []string{
			fmt.Sprintf(`Uid:(\t%d){4}`, c.user.UID), fmt.Sprintf(`Gid:(\t%d){4}`, appGroup), `Umask:\t0077`, `NoNewPrivs:\t1`, `Seccomp:\t2`,
			`CapInh:\t0+`, `CapPrm:\t0+`, `CapEff:\t0+`, `CapBnd:\t0+`, `CapAmb:\t0+`,
		} {
			assert.Regexp(t, `(?m)^`+line+`$`, status)
		}
	}
}

func syscallCommand(number, arg uintptr) string { return fmt.Sprintf("syscall %d %d", number, arg) }

func TestFilterIsInForce(t *testing.T) {
	p := newPod(t)
	old := bob
	old.denied = newCalls
	a, b := p.start(alice), p.start(old)
	// The kernel itself would let the first pass, and give EINVAL for the others.
	a.gives(syscallCommand(unix.SYS_UNSHARE, 0), "EPERM")
	a.gives(syscallCommand(unix.SYS_CLONE, unix.CLONE_NEWUSER|unix.CLONE_FS), "EPERM")
	a.gives(syscallCommand(unix.SYS_CLONE3, 0), "ENOSYS")

	for _, call := range []uintptr{unix.SYS_MEMBARRIER, unix.SYS_FUTEX_WAITV} {
		_, _, errno := unix.Syscall6(call, 0, 0, 0, 0, 0, 0)
		a.gives(syscallCommand(call, 0), unix.ErrnoName(errno))
		// runc gives ENOSYS for a call that is newer than any in the filter.
		assert.Contains(t, []string{"EPERM", "ENOSYS"}, b.ask(syscallCommand(call, 0)))
	}
}

func TestClocksDiffer(t *testing.T) {
	p := newPod(t)
	testproc.Need(t, "time namespaces", lacksTimeNamespaces())
	a, b := p.start(alice), p.start(bob)
	assertOwnNamespaces(t, a, b, "time")
	now := func() time.Duration {
		var ts unix.Timespec
		require.NoError(t, unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts))
		return time.Duration(ts.Nano())
	}
	for _, c := range []*container{a, b} {
		before := now()
		inside := time.Duration(c.number("clock"))
		assert.IsNonDecreasing(t, []time.Duration{before, inside - c.ahead, now()})
	}
}
