package fuse

import (
	"runtime"
	"strings"
)

// A Landing is what the thread that a shot killed was doing. Nothing is known of the process's other goroutines.
type Landing int

// The landings. Where there is doubt, a kill gets the lower.
const (
	// Elsewhere is anything else, or not known. That includes a kill from outside.
	Elsewhere Landing = iota
	// InCall is in the kernel, asleep or not, or in Go's own packages, on behalf of the library.
	InCall
	// Running is at an instruction of the library, in a call of its API or on a goroutine of its own.
	Running
)

// Landing is for a fuse whose process has ended.
func (f *Fuse) Landing() Landing {
	depth := f.depth.Load()
	if depth == 0 {
		return Elsewhere
	}
	// CallersFrames takes return addresses, and expands what is inlined at one only if another follows.
	addresses := make([]uintptr, depth+1)
	for i, p := range f.stack[:depth] {
		addresses[i] = p.address()
	}
	addresses[0]++
	var calls []call
	for frames, more := runtime.CallersFrames(addresses), true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		calls = append(calls, call{frame.Function, frame.Func == nil})
	}
	return landingOf(calls)
}

type call struct {
	function string
	inlined  bool // in the next
}

// landingOf takes the innermost call first. The tests' own code uses the library's internal
// packages too, so those count only under a call of the API, or where no test code is above them.
func landingOf(calls []call) Landing {
	landing, outermost, innermost := InCall, stranger, true
	for _, c := range calls {
		who := ownerOf(c.function)
		if who == tester {
			break
		}
		if who.isLibrary() {
			if outermost = who; innermost {
				landing = Running
			}
		}
		if innermost = innermost && c.inlined; c.function == "runtime.goexit" && outermost.isLibrary() {
			return landing
		}
	}
	if outermost != api {
		return Elsewhere
	}
	return landing
}

// owner is whose a function is.
type owner int

const (
	stranger owner = iota // Go's, or a dependency's
	tester
	api
	helper // the library's, but no entrance to it
)

func (o owner) isLibrary() bool { return o == api || o == helper }

const module = "github.com/waitq/waitq"

func ownerOf(function string) owner {
	name, ours := strings.CutPrefix(function, module)
	switch {
	case strings.HasPrefix(function, "main."), ours && (strings.HasPrefix(name, "/stress") || strings.HasPrefix(name, "/internal/testproc")):
		return tester
	case !ours:
		return stranger
	case strings.HasPrefix(name, "/internal/"), strings.HasPrefix(name, "/asm."), strings.HasPrefix(name, ".Futex"): // the last steer the workers
		return helper
	}
	return api
}
