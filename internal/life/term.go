package life

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/waitq/waitq/internal/layout"
)

// State says whether a handle's calls may go on.
type State uint32

// Only Closed is for good.
const (
	Open State = iota
	Expired
	Closed
)

// Segment is where a handle's object lies.
type Segment interface {
	// Err returns why it can no longer be used, or nil.
	Err() error
}

// Term is a State with its deadline. A handle whose calls hold a mutex needs no more of a [Life].
type Term struct {
	state layout.Word32[State]
	span  atomic.Pointer[span]

	mu       sync.Mutex // guards deadline, and changes of state and span
	deadline deadline
	segment  Segment
}

// A span is a time for which the state is Open. Its context ends after the state has changed.
type span struct {
	ctx context.Context
	end context.CancelFunc
}

// Start makes the state Open.
func (l *Term) Start(s Segment) {
	l.segment = s
	l.renew()
}

func (l *Term) renew() {
	ctx, end := context.WithCancel(context.Background())
	ctx.Done() // or the channel would belong to the testing/synctest bubble of the first call that sleeps
	l.span.Store(&span{ctx, end})
	l.state.Store(Open)
}

func (l *Term) end(state State) {
	l.state.Store(state)
	l.span.Load().end()
}

// End makes the state Closed.
func (l *Term) End() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.end(Closed)
	l.deadline.disarm()
}

// State is one load.
func (l *Term) State() State { return l.state.Load() }
