package job

import (
	"os"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// keys are the signals that a terminal sends to every process of its foreground group.
var keys = []syscall.Signal{unix.SIGINT, unix.SIGQUIT}

// current is the process's job, if it has started one.
var current *Job

// inForeground says whether this process has a terminal, and gets its signals.
func inForeground() bool {
	tty, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(tty)
	group, err := unix.IoctlGetUint32(tty, unix.TIOCGPGRP)
	return err == nil && int(group) == unix.Getpgrp()
}

// Exit ends the process. If Ctrl-C ended its job it dies of that
// signal, because a shell goes on with its script after any plain exit.
func Exit(status Status) {
	if status == StatusOf(unix.SIGINT) && current != nil {
		current.mu.Lock()
		if current.key == unix.SIGINT {
			die(unix.SIGINT)
		}
	}
	os.Exit(int(status))
}

// die ends the process by a signal or, if it is a PID namespace's first, with that status.
func die(s syscall.Signal) {
	runtime.LockOSThread()
	swapAction(s, &defaultAction, nil)
	_ = unix.Tgkill(unix.Getpid(), unix.Gettid(), s)
	os.Exit(int(StatusOf(s)))
}
