//go:build !purego && !race

package liveness

import (
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/layout"
)

// The runtime has promised to keep these two names.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

// follow passes for one long system call, because waking Go's scheduler and its monitor thread
// costs five times as much as the check. The goroutine has no P meanwhile, so the loop must not
// allocate or grow the stack: it calls only what syscall.Syscall6 does, and an intrinsic.
//
//go:nosplit
//go:norace
//go:nocheckptr
func follow(patrolled *layout.Word32[layout.Round], round layout.Round, check unix.Timespec, quit *atomic.Uint32) {
	const second = int64(time.Second)
	entersyscallblock()
	for {
		_, _, errno := syscall.RawSyscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(quit)), futexWaitBitset, 0,
			uintptr(unsafe.Pointer(&check)), 0, futexBitsetAny)
		if errno == unix.EINTR {
			continue
		}
		if errno != unix.ETIMEDOUT || atomic.LoadUint32((*uint32)(unsafe.Pointer(patrolled))) != uint32(round) {
			break
		}
		nsec := check.Nsec + int64(roundLength)
		round, check.Sec, check.Nsec = round+1, check.Sec+nsec/second, nsec%second
	}
	exitsyscall()
}
