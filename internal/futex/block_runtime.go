//go:build !purego

package futex

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The runtime has promised to keep these two names.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

// block is syscall.Syscall6 for a call that is known to block. That one keeps the P, with its goroutines and timers, and leaves the
// network unpolled, until the runtime's monitor notices: up to 20 ms later. The stack cannot move in here, so pointers may be into it.
//
//go:nosplit
//go:norace
//go:nocheckptr
func block(trap uintptr, p unsafe.Pointer, a2, a3 uintptr, timeout *unix.Timespec, a5, a6 uintptr) unix.Errno {
	entersyscallblock()
	_, _, errno := syscall.RawSyscall6(trap, uintptr(p), a2, a3, uintptr(unsafe.Pointer(timeout)), a5, a6)
	exitsyscall()
	return errno
}
