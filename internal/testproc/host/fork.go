package host

import (
	"os"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Fork makes a child without exec, as a C library may. It keeps this process's
// descriptors, but for the standard three, until lifeline can be read or is closed.
func Fork(lifeline int) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, before unix.Sigset_t
	for i := range all.Val {
		all.Val[i]-- // the child has no runtime to handle a signal
	}
	if err := unix.PthreadSigmask(unix.SIG_SETMASK, &all, &before); err != nil {
		return err
	}
	errno := fork(uintptr(lifeline))
	if err := unix.PthreadSigmask(unix.SIG_SETMASK, &before, nil); err != nil || errno == 0 {
		return err
	}
	return os.NewSyscallError("clone", errno)
}

//go:nosplit
//go:norace
//go:nocheckptr
func fork(lifeline uintptr) syscall.Errno {
	var b byte
	if pid, _, errno := syscall.RawSyscall6(unix.SYS_CLONE, uintptr(unix.SIGCHLD), 0, 0, 0, 0, 0); pid != 0 {
		return errno
	}
	for fd := range uintptr(3) {
		_, _, _ = syscall.RawSyscall(unix.SYS_CLOSE, fd, 0, 0)
	}
	_, _, _ = syscall.RawSyscall(unix.SYS_READ, lifeline, uintptr(unsafe.Pointer(&b)), 1)
	_, _, errno := syscall.RawSyscall(unix.SYS_EXIT_GROUP, 0, 0, 0)
	return errno
}
