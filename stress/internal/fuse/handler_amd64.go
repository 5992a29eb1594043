//go:build !race

package fuse

import (
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Locates says whether a victim can tell where it dies.
const Locates = true

// shot is a real-time signal that neither Go nor a C library uses.
const shot = syscall.Signal(50)

// These are in assembly.
func trampoline()
func trampolineAddress() uintptr

var _, _ = trampoline, handle // only the assembly refers to them

// origin is where places are counted from, since a position-independent program lies elsewhere in each process.
var origin = trampolineAddress()

// sigaction is the kernel's.
type sigaction struct{ handler, flags, restorer, mask uintptr }

// installHandler keeps the rest of what Go has installed: its signal stack, its restorer and its mask.
func installHandler() error {
	var action sigaction
	_, _, errno := unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(shot), 0, uintptr(unsafe.Pointer(&action)), unsafe.Sizeof(action.mask), 0, 0)
	if errno == 0 {
		action.handler = origin
		_, _, errno = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(shot), uintptr(unsafe.Pointer(&action)), 0, unsafe.Sizeof(action.mask), 0, 0)
	}
	if errno != 0 {
		return os.NewSyscallError("rt_sigaction", errno)
	}
	return nil
}

// ucontext is the start of the kernel's.
type ucontext struct {
	_      [15]uintptr
	bp     *frame
	_      [4]uintptr
	sp, pc uintptr
}

// frame is what a frame pointer leads to.
type frame struct {
	caller *frame
	back   uintptr
}

// largestFrame tells a frame pointer from one into another stack, and from whatever else assembly keeps in that register.
const largestFrame = 16 << 10

// handle runs on the signal stack, behind the runtime's back. So it must not grow a stack, allocate or store a pointer.
//
//go:nosplit
//go:nocheckptr
func handle(c *ucontext) {
	f, at := held.fuse, place(c.pc-origin)
	if n, ground := f.shots.Add(1), held.atlas.at(at); n <= f.plan.Fresh && ground != fresh || n <= f.plan.Aimed && ground == foreign {
		return
	}
	for f.fired.Swap(true) { // another thread is about to end this one
	}
	f.stack[0] = at
	depth, below := 1, c.sp
	for bp := c.bp; depth < len(f.stack) && uintptr(unsafe.Pointer(bp))-below < largestFrame; bp = bp.caller {
		f.stack[depth], below = place(bp.back-origin), uintptr(unsafe.Pointer(&bp.back))
		depth++
	}
	f.depth.Store(uint32(depth))
	held.word.Or(f.plan.Last)
	_, _, _ = syscall.RawSyscall(unix.SYS_KILL, held.pid, uintptr(unix.SIGKILL), 0)
}
