// Package life ends the calls of a handle that can be closed, or given a deadline, while they run.
//
// Once a handle has released its object, anybody may have the memory. So each call is counted in [Calls] for
// as long as it may touch that, and waits through [Life.Wait], which no other peer can hold up.
package life

import (
	"context"
	"math"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/sleep"
)

// State says whether a handle's calls may go on.
type State uint32

// Only Closed is for good.
const (
	Open State = iota
	Expired
	Closed
)

// Object is what a handle has opened.
type Object interface {
	// Err returns why its segment can no longer be used, or nil.
	Err() error
	// Drop undoes the opening.
	Drop()
}

// Life is one handle's, from [Life.Begin] on.
type Life struct {
	state layout.Word32[State]
	span  atomic.Pointer[span]

	mu       sync.Mutex // guards deadline, and changes of state and span
	deadline deadline

	object            Object
	calls             []*Calls
	closing, dropping sync.Once
	drained           atomic.Bool // Close has done with the memory, and only calls that are aside are left
}

// A span is a time for which the state is Open. Its context ends after the state has changed.
type span struct {
	ctx context.Context
	end context.CancelFunc
}

// Begin takes over one opening of an object. Each call of the handle must enter one of calls.
func (l *Life) Begin(object Object, calls ...*Calls) {
	l.object, l.calls = object, calls
	for _, c := range calls {
		c.life, c.lanes = l, make([]lane, runtime.GOMAXPROCS(0))
	}
	l.renew()
}

func (l *Life) renew() {
	ctx, end := context.WithCancel(context.Background())
	ctx.Done() // or the channel would belong to the testing/synctest bubble of the first call that sleeps
	l.span.Store(&span{ctx, end})
	l.state.Store(Open)
}

func (l *Life) end(state State) {
	l.state.Store(state)
	l.span.Load().end()
}

// State is one load.
func (l *Life) State() State { return l.state.Load() }

// Close ends the handle's calls, runs farewell, which may still touch the object, and waits for the calls to leave.
// It then drops the opening, or leaves that to the last call that is aside. A later Close only waits for the first.
func (l *Life) Close(farewell func()) {
	l.closing.Do(func() {
		l.mu.Lock()
		l.end(Closed)
		l.deadline.disarm()
		l.mu.Unlock()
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
