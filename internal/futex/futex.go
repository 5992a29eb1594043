// Package futex makes the system calls on which sleeping rests. A call that can block gives its P up first.
package futex

import (
	"math"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/clock"
)

// All is the count that wakes every sleeper.
const All = math.MaxInt32

// No operation has FUTEX_PRIVATE_FLAG, since the words are shared between processes.
const (
	opWake       = 1
	opWaitBitset = 9
	opWakeBitset = 10

	size32 = 2 // the flag of a futex_waitv word
)

// Bits picks among the sleepers on one word.
type Bits uint32

// Any is every sleeper.
const Any Bits = math.MaxUint32

func timespec(until clock.Time, ts *unix.Timespec) *unix.Timespec {
	if until == clock.Never {
		return nil
	}
	*ts = until.Timespec()
	return ts
}

// Wait sleeps if word holds old.
func Wait(word *atomic.Uint32, old uint32, bits Bits, until clock.Time) unix.Errno {
	return block(unix.SYS_FUTEX, unsafe.Pointer(word), opWaitBitset, uintptr(old), timespec(until, new(unix.Timespec)), 0, uintptr(bits))
}

// TryWake is FUTEX_WAKE.
func TryWake(word *atomic.Uint32, n int) (int, unix.Errno) {
	woken, _, errno := unix.RawSyscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), opWake, uintptr(n))
	return int(woken), errno
}

// Wake is TryWake for a word of ours, on which the call cannot fail.
func Wake(word *atomic.Uint32, n int) { _, _ = TryWake(word, n) }

// WakeBits wakes every sleeper on word that has one of bits.
func WakeBits(word *atomic.Uint32, bits Bits) {
	_, _, _ = unix.RawSyscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), opWakeBitset, All, 0, 0, uintptr(bits))
}

// Target is the kernel's struct futex_waitv.
type Target struct {
	Value uint64
	Word  *atomic.Uint32
	flags uint32
	_     uint32
}

// On returns the target that sleeps if word holds value.
func On(word *atomic.Uint32, value uint32) Target {
	return Target{Value: uint64(value), Word: word, flags: size32}
}

var refused atomic.Bool

// HasWaitAny is true until futex_waitv has been refused: before Linux 5.16, or by a sandbox.
func HasWaitAny() bool { return !refused.Load() }

// WaitAny sleeps until one of several words is woken. If the kernel refuses, it returns at once.
func WaitAny(targets []Target, until clock.Time) {
	errno := block(unix.SYS_FUTEX_WAITV, unsafe.Pointer(&targets[0]), uintptr(len(targets)), 0, timespec(until, new(unix.Timespec)), unix.CLOCK_MONOTONIC, 0)
	if errno != 0 && errno != unix.EAGAIN && errno != unix.EINTR && errno != unix.ETIMEDOUT {
		refused.Store(true)
	}
}

// Yield lets another thread have this CPU, if one wants it.
func Yield() { _, _ = unix.RawSyscallNoError(unix.SYS_SCHED_YIELD, 0, 0, 0) }
