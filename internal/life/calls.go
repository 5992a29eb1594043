package life

import (
	"sync/atomic"

	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/race"
)

// Calls counts calls in flight.
//
//	call                Close
//	C1  count itself    X1  store Closed
//	C2  load the state  X2  load the counts
//
// C1 and X1 are fences, so the call is refused, or Close waits for it. But a fence is a quarter of a short transfer. So
// once there have been many calls, C1 is a plain store to a lane, and Close supplies the fence, with [fence.Own].
type Calls struct {
	life   *Life
	lanes  []lane      // one for each P, whose goroutines alone fill it
	light  atomic.Bool // the lanes are in use
	first  counter     // one call, which can then leave with a plain store
	others counter     // any number
	fenced int         // how many have had first, which guards this
}

type lane struct {
	calls counter // one at most
	_     [56]byte
}

// A count has the calls that are inside in its lower half, and those that are aside in its upper.
type count uint64

type counter = layout.Word64[count]

const (
	inside, aside count = 1, 1 << 32
	// Adding one of these takes one away.
	lessInside, lessAside = ^(inside - 1), ^(aside - 1)
)

// A Pass says where a call is counted.
type Pass struct{ in *counter }

// Refused says whether the call came after Close. It is then not counted, and must not leave.
func (p Pass) Refused() bool { return p.in == nil }

// Enter begins a call. Unless that is refused, it may touch the object until it leaves.
func (c *Calls) Enter() (p Pass) {
	if lanes := c.lanes; c.light.Load() {
		if i := pin(); uint(i) < uint(len(lanes)) && lanes[i].calls.Load() == 0 { // GOMAXPROCS may have grown
			p.in = &lanes[i].calls
			p.in.Put(inside)
		}
		unpin()
	}
	if p.in == nil {
		if c.life.State() == Closed { // or a stream of refused calls could keep Close waiting
			return Pass{}
		}
		p.in = c.enterFenced()
	}
	if c.life.State() == Closed {
		c.Leave(p)
		return Pass{}
	}
	return p
}

func (c *Calls) enterFenced() *counter {
	if c.first.Load() != 0 || !c.first.CompareAndSwap(0, inside) {
		c.others.Add(inside)
		return &c.others
	}
	if c.fenced++; c.fenced >= fence.Often && canPin && !c.light.Load() && fence.OwnReady() {
		c.light.Store(true)
	}
	return &c.first
}

// Leave ends a call that is inside.
func (c *Calls) Leave(p Pass) {
	switch {
	case p.in == &c.others:
		p.in.Add(lessInside)
	case race.Enabled: // the detector does not see a Put
		p.in.Store(0)
	default:
		p.in.Put(0)
	}
}

// StepAside is for a call that is about to run its caller's code, which may take any time or
// call Close. Close does not wait for it, and the object stays until [Calls.LeaveAside].
func (c *Calls) StepAside(p Pass) {
	if p.in == &c.others {
		p.in.Add(aside - inside)
	} else {
		p.in.Put(aside)
	}
}

// LeaveAside ends a call that has stepped aside.
func (c *Calls) LeaveAside(p Pass) {
	switch {
	case p.in == &c.others:
		p.in.Add(lessAside)
	case p.in == &c.first || race.Enabled:
		p.in.Store(0)
	default:
		p.in.Put(0)
	}
	c.life.dropIfLast()
}

// endLight says whether a call may have entered without a fence. One that finds light set only after X1 is refused.
func (c *Calls) endLight() bool { return c.light.Swap(false) }

func (c *Calls) total() count {
	total := c.first.Load() + c.others.Load()
	for i := range c.lanes {
		total += c.lanes[i].calls.Load()
	}
	return total
}

func (c *Calls) noneInside() bool { return c.total()%aside == 0 }

func (c *Calls) anyAside() bool { return c.total() >= aside }
