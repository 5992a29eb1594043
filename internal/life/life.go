// Package life ends the calls of a handle that can be closed, or given a deadline, while they run.
//
// Once a handle has released its object, anybody may have the memory. So each call is counted in [Calls] for
// as long as it may touch that, and waits through [Term.Wait], which no other peer can hold up.
package life

import (
	"math"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/sleep"
)

// Object is what a handle has opened.
type Object interface {
	Segment
	// Drop undoes the opening.
	Drop()
}

// Life is one handle's, from [Life.Begin] on.
type Life struct {
	Term

	object            Object
	calls             []*Calls
	closing, dropping sync.Once
	drained           atomic.Bool // Close has done with the memory, and only calls that are aside are left
}

// Begin takes over one opening of an object. Each call of the handle must enter one of calls.
func (l *Life) Begin(object Object, calls ...*Calls) {
	l.object, l.calls = object, calls
	for _, c := range calls {
		c.life, c.lanes = l, make([]lane, runtime.GOMAXPROCS(0))
	}
	l.Start(object)
}

// Close ends the handle's calls, runs farewell, which may still touch the object, and waits for the calls to leave.
// It then drops the opening, or leaves that to the last call that is aside. A later Close only waits for the first.
func (l *Life) Close(farewell func()) {
	l.closing.Do(func() {
		l.End()
		farewell()
		fenceCalls := func() {}
		for _, c := range l.calls {
			if c.endLight() {
				fenceCalls = fence.Own
			}
		}
		fenceCalls()
		for _, c := range l.calls {
			sleep.Poll(math.MaxInt64, c.noneInside) // which spares every call a fence as it leaves
		}
		if l.drained.Store(true); slices.ContainsFunc(l.calls, (*Calls).anyAside) {
			fenceCalls()
		}
		l.dropIfLast()
	})
}

// dropIfLast follows a fence both in Close and in a call that was aside, so one of them sees what the other did.
func (l *Life) dropIfLast() {
	if !l.drained.Load() {
		return
	}
	for _, c := range l.calls {
		if c.anyAside() {
			return
		}
	}
	l.dropping.Do(l.object.Drop)
}
