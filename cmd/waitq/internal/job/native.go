//go:build (amd64 || arm64) && !purego && !race

package job

import (
	"syscall"
)

// The race detector would be called on the way from assembly into Go, so it gets the portable code.

// cloneOnto is clone(2). The clone runs [keep] or [become] on the stack. An error is negative.
//
//go:noescape
func cloneOnto(flags, stack uintptr, p *plan, r role) int

// The command needs no copy of a Ctrl-C, but does need one of kill -INT, and os/signal does not say which it was. It also
// takes two threads, and a round trip to one of them for each signal. So a few instructions take the place of Go's handler.

// noticePipe is where onSignal writes.
var noticePipe uintptr //nolint:unused // only the assembly reads it

// onSignal is a signal handler, which Go must never call. It writes a [notice], typed if the kernel sent the signal.
func onSignal() //nolint:unused // only the assembly refers to it

func onSignalAddress() uintptr

// catch has signals written to a pipe. The flags of Go's own handler suit this one.
func catch(pipe int, signals []syscall.Signal) {
	noticePipe = uintptr(pipe)
	for _, s := range signals {
		var action sigaction
		swapAction(s, nil, &action)
		*action.handler() = onSignalAddress()
		swapAction(s, &action, nil)
	}
}

// flush writes to the pipe the signals that have been sent, but for one that another thread is just taking.
func flush() { takePending() }
