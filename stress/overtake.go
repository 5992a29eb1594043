package main

import (
	"cmp"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/stress/internal/inspect"
)

// One goroutine of a busy process waits for a lock that rivals hold for a millisecond or more at a time.
// Once it has its place in line, few calls that begin later may come before it.
var (
	_ = register(overtaking("overtake-lock", queueClaims))
	_ = register(overtaking("overtake-mutex", mutexClaims))
	_ = register(overtaking("overtake-rwmutex", rwMutexClaims))
	_ = register(overtaking("overtake-semaphore", semaphoreClaims))
)

const (
	mostOvertakes = 10
	// asGoodAsStopped is a gap in a process's heartbeat that its own goroutines do not explain.
	asGoodAsStopped = 200 * time.Millisecond
)

// A bout is one wait. The low byte is chosen at random and says how it goes, and above that is a serial.
type bout uint64

const boutBits = 8

func (b bout) rivalsTry() bool { return b&1 != 0 }
func (b bout) oneRival() bool  { return b&2 != 0 }
func (b bout) hold() time.Duration {
	return time.Millisecond * [...]time.Duration{1, 1, 1, 1, 2, 3, 10, 50}[b>>2&7]
}

// sides returns two claims that exclude each other.
func (b bout) sides(c claims) (waiter, rival claim) {
	switch b >> 5 & 7 % 3 {
	case 0:
		return c.whole, c.part
	case 1:
		return c.part, c.whole
	}
	return c.whole, c.whole
}

type contestState struct {
	bout      layout.Word64[bout] // the waiter begins the next while it has the lock
	waiter    atomic.Uint64       // a PeerID
	upsets    atomic.Uint32       // the ledger's, when the waiter called
	heartbeat atomic.Int64        // a clock.Time
	placed    layout.Word64[bout] // the last in which a rival has seen the waiter in line
	excused   layout.Word64[bout] // the last in which the waiter's process was held up from outside
	overtakes layout.Word64[bout] // a count in place of the low byte
}

type contest struct {
	*contestState
	*worker
	lock claims
	view *inspect.Segment
}

func overtaking(name string, open openClaims) scenario {
	return scenario{name: name, procs: 3, goroutines: 1, climate: busy, open: func(w *worker) (step, error) {
		lock, lockErr := open(w.Segment)
		view, viewErr := inspect.Open(fdPath(segmentFD))
		state, err := waitq.Var[contestState](w.Segment, "contest")
		if err := cmp.Or(lockErr, viewErr, err); err != nil {
			return nil, err
		}
		c := contest{state, w, lock, view}
		if !w.busy {
			return c.compete, nil
		}
		c.excused.Raise(c.bout.Load()) // a killed waiter's
		c.waiter.Store(uint64(w.Self()))
		c.heartbeat.Store(int64(clock.Now()))
		c.bout.CompareAndSwap(0, 1<<boutBits)
		go c.beat()
		return c.wait, nil
	}}
}

func (c contest) beat() {
	for ; c.Err() == nil; time.Sleep(time.Millisecond) {
		c.heartbeat.Store(int64(clock.Now()))
	}
}

func (c contest) wait(a *actor) error {
	b := c.bout.Load()
	mine, _ := b.sides(c.lock)
	c.upsets.Store(c.ledger.upsets.Load())
	if err := mine.take(a.patient); err != nil {
		return err
	}
	c.bout.Store((b>>boutBits+1)<<boutBits | bout(a.IntN(1<<boutBits)))
	mine.release()
	time.Sleep(time.Millisecond) // for the rivals to get in
	return nil
}

func (c contest) compete(a *actor) error {
	b := c.bout.Load()
	if b.oneRival() && c.index == int(b>>boutBits)%c.procs {
		time.Sleep(time.Millisecond)
		return nil
	}
	waiters, mine := b.sides(c.lock)
	later := c.seeInLine(b)
	how := mine.name
	if b.rivalsTry() {
		if how = "Try" + how; !mine.try() {
			time.Sleep(100 * time.Microsecond)
			return nil
		}
	} else if err := mine.take(a.patient); err != nil {
		return err
	}
	defer mine.release()
	if later && c.stillCounts(b) {
		first := b >> boutBits << boutBits
		c.overtakes.Raise(first)
		n := uint64(c.overtakes.Add(1) - first)
		if c.ledger.overtaken.Raise(n); n > mostOvertakes {
			return fmt.Errorf("starvation: peer %d is in line for %s, and %d later calls of %s have overtaken it, holding for %v",
				c.waiter.Load(), waiters.name, n, how, b.hold())
		}
	}
	time.Sleep(b.hold())
	c.seeInLine(b)
	return nil
}

// seeInLine says whether the waiter has had its place in this bout. To lose it again is no excuse.
func (c contest) seeInLine(b bout) bool {
	if c.view.InLine(waitq.PeerID(c.waiter.Load())) && c.bout.Load() == b {
		c.placed.Raise(b)
	}
	if clock.Now().Sub(clock.Time(c.heartbeat.Load())) > asGoodAsStopped {
		c.excused.Raise(b)
	}
	return c.placed.Load() == b
}

// stillCounts needs the lock. A waiter that has been stopped, frozen or killed is not starved.
func (c contest) stillCounts(b bout) bool {
	c.seeInLine(b)
	upsets := c.ledger.upsets.Load()
	return c.bout.Load() == b && c.excused.Load() < b && upsets%2 == 0 && c.upsets.Load() == upsets
}
