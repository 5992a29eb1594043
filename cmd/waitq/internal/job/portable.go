//go:build !(amd64 || arm64) || purego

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

// catch has signals written to a pipe. It cannot tell who sent one, and takes each for the kernel's.
func catch(pipe int, signals []syscall.Signal) {
	caught := make(chan os.Signal, 16)
	for _, s := range signals {
		signal.Notify(caught, s)
	}
	go func() {
		for s := range caught {
			_, _ = unix.Write(pipe, []byte{byte(notice(s.(syscall.Signal)) | typed)}) // a full pipe has its like
		}
	}()
}
