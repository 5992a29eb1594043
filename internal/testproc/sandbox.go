package testproc

import (
	"os"
	"runtime"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Refuse makes system calls fail with errno in every thread of this process, as a sandbox does.
func Refuse(errno unix.Errno, calls []uintptr) error {
	filter := []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}} // the call's number
	for _, call := range calls {
		filter = append(filter,
			unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(call), Jf: 1},
			unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(errno)})
	}
	filter = append(filter, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW})
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}

	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	_, _, failure := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC,
		uintptr(unsafe.Pointer(&program)))
	if failure != 0 {
		return os.NewSyscallError("seccomp", failure)
	}
	return nil
}

// NeedMembarrier is [Need] for the call without which every release keeps its fence.
func NeedMembarrier(t testing.TB) {
	t.Helper()
	const query, globalExpedited = 0, 1 << 1
	var err error
	if commands, _, errno := unix.Syscall(unix.SYS_MEMBARRIER, query, 0, 0); errno != 0 {
		err = errno
	} else if commands&globalExpedited == 0 {
		err = unix.EINVAL
	}
	Need(t, "membarrier", err)
}
