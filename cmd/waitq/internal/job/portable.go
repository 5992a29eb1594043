//go:build !(amd64 || arm64) || purego || race

package job

import (
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"
)

//go:nosplit
//go:norace
func cloneOnto(_, _ uintptr, _ *plan, _ role) int { return -int(unix.EINVAL) }

// caught also takes the marks of flush.
var caught = make(chan os.Signal, 16)

// mark is closed when its turn comes.
type mark chan struct{}

func (mark) Signal()        {}
func (mark) String() string { return "mark" }

// catch has signals written to a pipe. It cannot tell who sent one, and takes each for the kernel's.
func catch(pipe int, signals []syscall.Signal) {
	for _, s := range signals {
		signal.Notify(caught, s)
	}
	go func() {
		for s := range caught {
			if m, ok := s.(mark); ok {
				close(m)
			} else {
				_, _ = unix.Write(pipe, []byte{byte(notice(s.(syscall.Signal)) | typed)}) // a full pipe has its like
			}
		}
	}()
}

// flush writes to the pipe the signals that have been sent, but for one that another thread is just taking.
func flush() {
	takePending()
	idle, m := make(chan os.Signal, 1), make(mark)
	signal.Notify(idle, unix.SIGCHLD)
	signal.Stop(idle) // which waits for os/signal's goroutine
	caught <- m
	<-m
}
