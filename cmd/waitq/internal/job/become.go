package job

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This file runs in the command until its exec, under the rules of keep.go.

// tetherFloor keeps clear of the descriptors that a shell script may name.
const tetherFloor = 10

// become turns a clone of the keeper into the command.
//
//go:nosplit
//go:norace
func become(p *plan) {
	result := p.prepare()
	if result >= 0 {
		p.resetSignals()
		result = p.search()
	}
	p.fail(result)
}

//go:nosplit
//go:norace
func (p *plan) prepare() int {
	// If waitq is killed along with the keeper, the command is better left alive: it may give its own children no tether.
	if p.tether == 0 {
		sys(unix.SYS_PRCTL, unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0)
	} else if sys(unix.SYS_FCNTL, p.tether, unix.F_DUPFD, tetherFloor, 0) < 0 {
		sys(unix.SYS_FCNTL, p.tether, unix.F_SETFD, 0, 0)
	}
	if sys(unix.SYS_GETPPID, 0, 0, 0, 0) != p.self {
		quit()
	}
	if p.stdin != 0 {
		return sys(unix.SYS_DUP3, p.stdin, 0, 0, 0)
	}
	return 0
}

// resetSignals sees that no handler of waitq's runs here. It ignores SIGPIPE only for itself.
//
//go:nosplit
//go:norace
func (p *plan) resetSignals() {
	for s := syscall.Signal(1); uintptr(s) <= 8*sigsetSize(); s++ {
		swapAction(s, nil, &p.action)
		if *p.action.handler() > sigIgnore || s == unix.SIGPIPE {
			swapAction(s, &defaultAction, nil)
		}
	}
	p.restoreMask()
}

// search tries each path, by execvp's rules.
//
//go:nosplit
//go:norace
//go:nocheckptr
func (p *plan) search() (result int) {
	denied := false
	for i := range len(p.paths) - 1 {
		if result = p.exec(p.paths[i], &p.argv[0]); result == -int(unix.ENOEXEC) {
			*(*uintptr)(unsafe.Pointer(&p.script[1])) = uintptr(unsafe.Pointer(p.paths[i]))
			result = p.exec(p.script[0], &p.script[0])
		}
		switch syscall.Errno(-result) {
		case unix.EACCES:
			denied = true
		case unix.ENOENT, unix.ENOTDIR, unix.ESTALE, unix.ENODEV, unix.ETIMEDOUT:
		default:
			return result
		}
	}
	if denied {
		return -int(unix.EACCES)
	}
	return result
}

//go:nosplit
//go:norace
func (p *plan) exec(path *byte, argv **byte) int {
	return sys(unix.SYS_EXECVE, uintptr(unsafe.Pointer(path)), uintptr(unsafe.Pointer(argv)), uintptr(unsafe.Pointer(&p.envp[0])), 0)
}
