//go:build purego

package futex

import (
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// block keeps its P until the runtime's monitor notices, so it lets runnable goroutines go first.
func block(trap uintptr, p unsafe.Pointer, a2, a3 uintptr, timeout *unix.Timespec, a5, a6 uintptr) unix.Errno {
	runtime.Gosched()
	_, _, errno := unix.Syscall6(trap, uintptr(p), a2, a3, uintptr(unsafe.Pointer(timeout)), a5, a6)
	return errno
}
