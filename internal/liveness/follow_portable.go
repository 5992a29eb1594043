//go:build purego || race

package liveness

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/layout"
)

// follow leaves the check to its caller. The race detector's hooks need a P, so its builds use this too.
func follow(_ *layout.Word32[layout.Round], _ layout.Round, check unix.Timespec, quit *atomic.Uint32) {
	for errno := unix.EINTR; errno == unix.EINTR; {
		_, _, errno = unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(quit)), futexWaitBitset, 0,
			uintptr(unsafe.Pointer(&check)), 0, futexBitsetAny)
	}
}
