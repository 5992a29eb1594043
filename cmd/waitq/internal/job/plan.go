package job

import (
	"os"
	"runtime"
	"slices"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// plan is all the memory that the keeper uses, and the command before its exec. Neither can allocate.
type plan struct {
	paths      []*byte
	argv, envp []*byte
	script     []*byte // argv for a shell; [1] is for the path

	waitqEnd, socket uintptr // the two ends between waitq and the keeper
	stdin, tether    uintptr // or zero
	parent, group    uintptr // waitq's PID and process group
	heard            sigset  // what the keeper listens for

	self      int    // the keeper's PID
	mask, all sigset // that of the thread that started the keeper; every signal
	action    sigaction
	polled    [2]unix.PollFd
	info      unix.SignalfdSiginfo
	status    uint32
	order     order
	report    report
	entries   [256]uint64 // of /proc

	stacks [2][512]uint64 // the keeper's and the command's, where they share this process's memory
}

func newPlan(c *Command) (*plan, error) {
	p := &plan{parent: uintptr(os.Getpid()), group: uintptr(unix.Getpgrp()), all: sigset{^uint64(0), ^uint64(0)}}
	var err error
	convert := func(texts []string) (pointers []*byte) {
		if err == nil {
			pointers, err = syscall.SlicePtrFromStrings(texts)
		}
		return pointers
	}
	p.paths, p.argv, p.envp, p.script = convert(c.paths), convert(c.Args), convert(c.Env), convert([]string{Shell})
	if err != nil {
		return nil, err
	}
	p.script = append(p.script, p.argv[1:]...)
	if c.Stdin != nil {
		p.stdin = c.Stdin.Fd()
	}
	for _, s := range slices.Concat(ending, passing, []syscall.Signal{unix.SIGCHLD}) {
		p.heard[0] |= 1 << (s - 1)
	}
	return p, nil
}

// The kernel's types. MIPS has twice the signals, and another order of fields.
type (
	sigset    [2]uint64
	sigaction [5]uintptr
)

const mips = runtime.GOARCH == "mips64" || runtime.GOARCH == "mips64le"

//go:nosplit
func sigsetSize() uintptr {
	if mips {
		return 16
	}
	return 8
}

//go:nosplit
func (a *sigaction) handler() *uintptr {
	if mips {
		return &a[1]
	}
	return &a[0]
}

// sigIgnore is SIG_IGN. SIG_DFL is below it, and every function above.
const sigIgnore = 1

var defaultAction sigaction

// swapAction is sigaction(2). Either argument may be nil.
//
//go:nosplit
//go:norace
func swapAction(s syscall.Signal, next, last *sigaction) {
	sys(unix.SYS_RT_SIGACTION, uintptr(s), uintptr(unsafe.Pointer(next)), uintptr(unsafe.Pointer(last)), sigsetSize())
}

// sys makes a system call without Go's scheduler, and returns its result or a negative errno.
//
//go:nosplit
//go:norace
func sys(call, a, b, c, d uintptr) int {
	result, _, errno := syscall.RawSyscall6(call, a, b, c, d, 0, 0)
	if errno != 0 {
		return -int(errno)
	}
	return int(result)
}

func bytesOf(r *report) []byte { return unsafe.Slice((*byte)(unsafe.Pointer(r)), unsafe.Sizeof(*r)) }
