// Package host does to a process what real hosts do: it kills as earlyoom does, freezes as
// docker pause does, and keeps a Go program busy. It is for tests and stress, and for their own children.
package host

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// KillAndRelease sends SIGKILL to a child that has not been waited for, and at once takes away its private memory.
// It returns an error if the kernel has no process_mrelease, in which case the child is killed all the same.
func KillAndRelease(pid int) error {
	fd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return errors.Join(os.NewSyscallError("pidfd_open", err), unix.Kill(pid, unix.SIGKILL))
	}
	defer unix.Close(fd)
	return KillAndReleaseFD(fd)
}

// KillAndReleaseFD is [KillAndRelease] for a pidfd, which stays safe to use while another goroutine waits for the child.
func KillAndReleaseFD(fd int) error {
	if err := unix.PidfdSendSignal(fd, unix.SIGKILL, nil, 0); err != nil {
		return os.NewSyscallError("pidfd_send_signal", err)
	}
	// The others mean only that the child was quicker, or that some of its memory was busy.
	if _, _, errno := unix.Syscall(unix.SYS_PROCESS_MRELEASE, uintptr(fd), 0, 0); errno == unix.ENOSYS || errno == unix.EPERM {
		return os.NewSyscallError("process_mrelease", errno)
	}
	return nil
}

// CanRelease returns an error if this process cannot call process_mrelease.
func CanRelease() error {
	if _, _, errno := unix.Syscall(unix.SYS_PROCESS_MRELEASE, ^uintptr(0), 0, 0); errno != unix.EBADF {
		return os.NewSyscallError("process_mrelease", errno)
	}
	return nil
}

// Freezer is a group of the cgroup v1 freezer. Unlike a stopped task, a frozen one stays on its futex queues.
type Freezer struct{ Dir string }

// NewFreezer makes an empty group. It needs root, and a host that mounts that controller.
func NewFreezer() (Freezer, error) {
	dir, err := os.MkdirTemp("/sys/fs/cgroup/freezer", "waitq-")
	return Freezer{dir}, err
}

func (f Freezer) write(file, text string) error {
	return os.WriteFile(filepath.Join(f.Dir, file), []byte(text), 0)
}

// Freeze moves children into the group, and waits until they are frozen. They cannot die until [Freezer.Thaw].
func (f Freezer) Freeze(pids ...int) error {
	for _, pid := range pids {
		if err := f.write("cgroup.procs", strconv.Itoa(pid)); err != nil {
			return err
		}
	}
	for start := time.Now(); time.Since(start) < 30*time.Second; time.Sleep(time.Millisecond) {
		if err := f.write("freezer.state", "FROZEN"); err != nil {
			return err
		}
		if state, err := os.ReadFile(filepath.Join(f.Dir, "freezer.state")); err != nil || string(state) == "FROZEN\n" {
			return err
		}
	}
	return fmt.Errorf("%s does not freeze", f.Dir)
}

// Thaw lets the group's processes run, and moves them out of it.
func (f Freezer) Thaw() error {
	err := f.write("freezer.state", "THAWED")
	pids, readErr := os.ReadFile(filepath.Join(f.Dir, "cgroup.procs"))
	for pid := range strings.FieldsSeq(string(pids)) {
		if moveErr := f.write("../cgroup.procs", pid); !errors.Is(moveErr, unix.ESRCH) {
			err = errors.Join(err, moveErr)
		}
	}
	return errors.Join(err, readErr)
}

// Close thaws the group and removes it.
func (f Freezer) Close() error {
	if err := f.Thaw(); err != nil {
		return err
	}
	// A process that is exiting cannot be moved, and leaves by itself.
	for start := time.Now(); ; time.Sleep(time.Millisecond) {
		if err := os.Remove(f.Dir); !errors.Is(err, unix.EBUSY) || time.Since(start) > 30*time.Second {
			return err
		}
	}
}

// EndThread makes one of this process's threads exit, after which membarrier may pass over the CPU that it was on.
func EndThread() {
	locked := make(chan struct{})
	go func() { runtime.LockOSThread(); close(locked) }()
	<-locked
}

// Compute starts n goroutines that run until ctx ends and never yield,
// so that a goroutine which is woken waits for their time slices of 10 ms.
func Compute(ctx context.Context, n int) {
	var over atomic.Bool
	context.AfterFunc(ctx, func() { over.Store(true) })
	for range n {
		go func() {
			for !over.Load() {
			}
		}()
	}
}
