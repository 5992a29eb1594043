package job

import (
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This file runs in the keeper. Starting a second Go program would double waitq's start-up
// time, so it is a clone that has no runtime, like the child in package syscall's fork. All signals are blocked. Nothing
// here may allocate, store a pointer, panic or grow its stack: every function is nosplit, and every buffer is in the plan.

// role is what a clone is to be. It is also the index of its stack.
type role uintptr

const asKeeper, asCommand role = 0, 1

const (
	// keeperName has no "waitq" in it, so that pkill and killall pass it by.
	keeperName = "wq-keeper\x00"
	procDir    = "/proc\x00"
)

//go:nosplit
//go:norace
func text(s string) uintptr { return uintptr(unsafe.Pointer(unsafe.StringData(s))) }

// launch starts the keeper. Nothing can move the goroutine to another thread while that has its signals blocked.
//
//go:nosplit
//go:norace
func (p *plan) launch() (pid int, errno syscall.Errno) {
	sys(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, uintptr(unsafe.Pointer(&p.all)), uintptr(unsafe.Pointer(&p.mask)), sigsetSize())
	if pid = p.spawn(asKeeper); pid == 0 {
		keep(p)
		become(p)
	}
	p.restoreMask()
	return pid, syscall.Errno(max(-pid, 0))
}

//go:nosplit
//go:norace
func (p *plan) restoreMask() {
	sys(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, uintptr(unsafe.Pointer(&p.mask)), 0, sigsetSize())
}

// spawn starts a clone in its role if that can share this memory, which saves copying the
// page tables. Otherwise it forks, and returns zero in the clone. An error is negative.
//
//go:nosplit
//go:norace
func (p *plan) spawn(r role) int {
	flags := uintptr(unix.SIGCHLD | unix.CLONE_VM)
	if r == asCommand {
		flags |= unix.CLONE_VFORK // they share the plan's buffers
	}
	top := uintptr(unsafe.Pointer(&p.stacks)) + uintptr(r+1)*unsafe.Sizeof(p.stacks[0])
	if pid := cloneOnto(flags, top&^15-64, p, r); pid != -int(unix.EINVAL) { // as an emulator says
		return pid
	}
	if runtime.GOARCH == "s390x" {
		return sys(unix.SYS_CLONE, 0, uintptr(unix.SIGCHLD), 0, 0)
	}
	return sys(unix.SYS_CLONE, uintptr(unix.SIGCHLD), 0, 0, 0)
}

// keep is the keeper's life. It returns only in a fork that is to become the command.
//
//go:nosplit
//go:norace
func keep(p *plan) {
	sys(unix.SYS_CLOSE, p.waitqEnd, 0, 0, 0)
	sys(unix.SYS_PRCTL, unix.PR_SET_NAME, text(keeperName), 0, 0)
	sys(unix.SYS_PRCTL, unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0)
	sys(unix.SYS_PRCTL, unix.PR_SET_PDEATHSIG, uintptr(unix.SIGCONT), 0, 0) // in case it is stopped then
	p.self = sys(unix.SYS_GETPID, 0, 0, 0, 0)
	signals := sys(unix.SYS_SIGNALFD4, ^uintptr(0), uintptr(unsafe.Pointer(&p.heard)), sigsetSize(), unix.O_CLOEXEC)
	command := signals
	if signals >= 0 {
		command = p.spawn(asCommand)
	}
	if command == 0 {
		return
	} else if command < 0 {
		p.fail(command)
	}
	// The command stays in waitq's process group, whose killing the keeper must survive. Were it
	// only in another group of the session, it would keep that one from ever counting as orphaned.
	sys(unix.SYS_SETSID, 0, 0, 0, 0)

	p.polled[0] = unix.PollFd{Fd: int32(signals), Events: unix.POLLIN}
	p.polled[1] = unix.PollFd{Fd: int32(p.socket), Events: unix.POLLIN}
	for {
		if sys(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&p.polled)), 2, 0, 0) <= 0 {
			continue
		}
		if p.polled[0].Revents != 0 {
			command = p.hear(signals, command)
		}
		if p.polled[1].Revents != 0 && !p.obey(command) {
			// Only children are killed, whose PIDs cannot be reused before they are reaped. By then theirs have
			// become the keeper's. One that it may not kill, such as sudo, it waits for.
			for p.anyLeft() {
				p.killChildren()
				p.reap(0)
			}
			quit()
		}
	}
}

// hear deals with one signal. It returns the command's PID, or zero once that has been reaped.
//
//go:nosplit
//go:norace
func (p *plan) hear(signals, command int) int {
	sys(unix.SYS_READ, uintptr(signals), uintptr(unsafe.Pointer(&p.info)), unsafe.Sizeof(p.info), 0)
	if p.info.Signo != uint32(unix.SIGCHLD) {
		// What a command sends to its parent is meant for waitq. What the terminal sent, waitq has had.
		if p.info.Code <= 0 && uintptr(sys(unix.SYS_GETPPID, 0, 0, 0, 0)) == p.parent {
			sys(unix.SYS_KILL, p.parent, uintptr(p.info.Signo), 0, 0)
		}
		return command
	}
	reaped, news := p.reap(unix.WNOHANG), false
	for ; reaped > 0; reaped = p.reap(unix.WNOHANG) {
		if reaped == command {
			command, news, p.report.value = 0, true, p.status
		}
	}
	if reaped < 0 { // no child is left
		if news {
			p.send(ended)
		}
		quit()
	} else if news {
		p.send(outlived)
	}
	return command
}

// obey carries out one order. It returns false at the end of the socket, which is the order to kill.
//
//go:nosplit
//go:norace
func (p *plan) obey(command int) bool {
	n := sys(unix.SYS_READ, p.socket, uintptr(unsafe.Pointer(&p.order)), 1, 0)
	if n == -int(unix.EAGAIN) {
		return true
	}
	if n <= 0 {
		p.order = order(unix.SIGKILL) // the command, at least, can be found without /proc
	}
	switch {
	case p.order == orderDismiss:
		quit()
	case command == 0:
	// Many programs take a second Ctrl-C as the order to skip their clean-up.
	case p.order&typed == 0 || uintptr(sys(unix.SYS_GETPGID, uintptr(command), 0, 0, 0)) != p.group:
		sys(unix.SYS_KILL, uintptr(command), uintptr(p.order&^typed), 0, 0)
	}
	return n > 0
}

// anyLeft reaps the children that have ended, and says whether there are others.
//
//go:nosplit
//go:norace
func (p *plan) anyLeft() bool {
	for {
		if reaped := p.reap(unix.WNOHANG); reaped <= 0 {
			return reaped == 0
		}
	}
}

// killChildren asks the kernel, of each process in /proc, whether it is a child. Not every kernel has a list of them.
//
//go:nosplit
//go:norace
//go:nocheckptr
func (p *plan) killChildren() {
	const lengthAt, nameAt = 16, 19 // in a linux_dirent64
	dir := uintptr(sys(unix.SYS_OPENAT, 0, text(procDir), unix.O_RDONLY|unix.O_DIRECTORY, 0))
	for {
		n := sys(unix.SYS_GETDENTS64, dir, uintptr(unsafe.Pointer(&p.entries)), unsafe.Sizeof(p.entries), 0)
		if n <= 0 {
			break
		}
		for at := 0; at < n; at += int(*(*uint16)(unsafe.Add(unsafe.Pointer(&p.entries), at+lengthAt))) {
			var pid uintptr
			for i := at + nameAt; ; i++ {
				digit := *(*byte)(unsafe.Add(unsafe.Pointer(&p.entries), i)) - '0'
				if digit > 9 {
					break
				}
				pid = pid*10 + uintptr(digit)
			}
			if pid != 0 && sys(unix.SYS_WAITID, unix.P_PID, pid, 0, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT|unix.WALL) == 0 {
				sys(unix.SYS_KILL, pid, uintptr(unix.SIGKILL), 0, 0)
			}
		}
	}
	sys(unix.SYS_CLOSE, dir, 0, 0, 0)
}

//go:nosplit
//go:norace
func (p *plan) reap(options uintptr) int {
	return sys(unix.SYS_WAIT4, ^uintptr(0), uintptr(unsafe.Pointer(&p.status)), options|unix.WALL, 0)
}

// fail ends a clone that could not start the command. If the keeper then reports an end, waitq does not read that far.
//
//go:nosplit
//go:norace
func (p *plan) fail(result int) {
	p.report.value = uint32(-result)
	p.send(failed)
	quit()
}

//go:nosplit
//go:norace
func (p *plan) send(e event) {
	p.report.event = e
	sys(unix.SYS_WRITE, p.socket, uintptr(unsafe.Pointer(&p.report)), unsafe.Sizeof(p.report), 0)
}

//go:nosplit
//go:norace
func quit() {
	for {
		sys(unix.SYS_EXIT_GROUP, 0, 0, 0, 0)
	}
}
