// Package job runs commands for a process that holds something on their behalf, and routes its signals.
package job

import (
	"context"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

var (
	// These ask the whole job to end, so no command starts after one of them.
	ending = []syscall.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM}
	// These are the running command's business.
	passing = []syscall.Signal{unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM, unix.SIGWINCH}
)

// A notice is a signal's number, and the flag typed.
type notice byte

// typed says that the signal is a key's, which the terminal has sent to its whole foreground group.
const typed notice = 0x80

// Interrupt is the cause with which a signal ends a job's context.
type Interrupt struct{ Signal syscall.Signal }

func (i Interrupt) Error() string { return "interrupted by " + unix.SignalName(i.Signal) }

// Job receives this process's signals.
type Job struct {
	ctx     context.Context
	cancel  context.CancelCauseFunc
	notices int // a pipe of them

	mu     sync.Mutex
	keeper *keeper        // nil unless a command is running
	key    syscall.Signal // the last that was typed
	asked  time.Time      // when the last of the ending signals came
	told   bool           // one of them was no mere interruption
}

// Start takes over the signals for the rest of the process's life. One that would have killed
// it ends the job's context instead, with an [Interrupt]. Call it once at most.
func Start() (*Job, error) {
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return nil, os.NewSyscallError("pipe2", err)
	}
	conn, err := os.NewFile(uintptr(pipe[0]), "signals").SyscallConn()
	if err != nil {
		return nil, err
	}
	j := &Job{notices: pipe[0]}
	j.ctx, j.cancel = context.WithCancelCause(context.Background())
	// Under nohup, the command must inherit what is ignored.
	heeded := slices.DeleteFunc(slices.Concat(ending, passing), func(s syscall.Signal) bool { return signal.Ignored(s) })
	catch(pipe[1], append(heeded, unix.SIGCHLD))
	signal.Ignore(unix.SIGPIPE) // a write to a broken pipe now fails
	go func() {
		_ = conn.Read(func(uintptr) (done bool) {
			j.mu.Lock()
			defer j.mu.Unlock()
			j.drain()
			return false
		})
	}()
	current = j
	return j, nil
}

// Context returns the context that a signal ends.
func (j *Job) Context() context.Context { return j.ctx }

// takePending runs the handlers of signals that wait for another thread: a change of mask makes the kernel look again.
func takePending() {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, mask unix.Sigset_t
	all.Val[0] = ^all.Val[0]
	_ = unix.PthreadSigmask(unix.SIG_BLOCK, &all, &mask)
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, &mask, nil)
}

// drain routes the signals that have been caught. It needs the mutex.
func (j *Job) drain() {
	var caught [32]byte
	for n := len(caught); n == len(caught); {
		n, _ = unix.Read(j.notices, caught[:])
		for _, b := range caught[:max(n, 0)] {
			j.route(notice(b))
		}
	}
}

func (j *Job) route(n notice) {
	s := syscall.Signal(n &^ typed)
	if s == unix.SIGCHLD {
		if j.keeper != nil {
			j.keeper.resume()
		}
		return
	}
	if n&typed != 0 && slices.Contains(keys, s) && inForeground() {
		j.key = s
	} else {
		n &^= typed
	}
	if slices.Contains(ending, s) {
		j.asked, j.told = time.Now(), j.told || s == unix.SIGTERM || s == unix.SIGQUIT
	}
	if slices.Contains(ending, s) || j.keeper == nil && s != unix.SIGWINCH {
		j.cancel(Interrupt{s})
	}
	if j.keeper != nil {
		j.keeper.tell(n)
	}
}
