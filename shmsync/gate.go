package shmsync

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/sleep"
)

// gate is the line in front of an [RWMutex] or a [Semaphore]. Whoever cannot take the fast path
// takes the lock, and keeps it while it waits on drain for holders to leave. So only the first in
// line competes with holders, and order, cancellation and recovery all come from the lock.
type gate struct {
	lock   *waitq.Queue
	drain  *waitq.Queue
	line   *layout.Head // lock's
	notice *fence.Notice
	pace   *sleep.Pace
}

func bindGate(s *waitq.Segment, lock, drain *waitq.Head, ledger *shape.Ledger) (g gate, err error) {
	g.line, g.notice = shape.LineOf(lock), &ledger.Light
	g.pace = &sleep.Pace{Limit: s.SpinLimit(), Head: g.line, Peers: ledger.Used.Len}
	var lockErr, drainErr error
	g.lock, lockErr = s.Bind(lock)
	g.drain, drainErr = s.Bind(drain)
	return g, cmp.Or(lockErr, drainErr)
}

// await waits on drain until cond is true. A holder may leave without a fence, so once
// this is queued it does the waiter's half of package fence. Nobody else waits there.
//
// If ctx ends a wait, it returns that error even though cond may have come true since.
func (g gate) await(ctx context.Context, cond func() bool, opt waitq.WaitOption) error {
	var stopSecondLook func()
	announced, waited := false, !cond()
	met := !waited || g.pace.InLine(sleep.Until(ctx), true, cond) // it waits for holders, as for a lock
	err := g.drain.Wait(ctx, func() bool {
		if met || cond() {
			return true
		}
		if announced || g.drain.Len() == 0 {
			return false
		}
		announced = true
		again, ok := fence.Heavy(g.notice), cond()
		if again && !ok {
			stopSecondLook = g.secondLook()
		}
		return ok
	}, waitq.WatchExits(), opt)
	if stopSecondLook != nil {
		stopSecondLook()
	}
	// A deadline alone may have passed behind absent tickets, which is no reason to refuse what is free.
	if ended := ctx.Err(); err == nil && (waited || errors.Is(ended, context.Canceled)) {
		return ended
	}
	return err
}

// secondLook wakes drain's waiter after [fence.Settle]. stop waits for
// a wake that has begun, since the object may be released once the call returns.
func (g gate) secondLook() (stop func()) {
	var once sync.Once
	stopTimer := clock.AfterFunc(fence.Settle, func() { once.Do(func() { g.drain.Wake() }) })
	return func() {
		stopTimer()
		once.Do(func() {})
	}
}

const (
	// patience is how long a Try call waits for a peer that is passing through the gate, and may be stopped there.
	patience = 35 * time.Millisecond
	// impatience is the same once others are in line, since TryLock may then wait as well.
	impatience = 5 * time.Millisecond
)

// tryEnter takes the lock for a Try call, which must not fail just because another peer is
// passing through. It gives up when that peer stays to wait, or when hopeless says so.
func (g gate) tryEnter(hopeless func() bool) (entered bool) {
	start, again := clock.Now(), false
	sleep.Poll(patience, func() bool {
		if again && g.line.Hungry.Load() != layout.No && clock.Now().Sub(start) > impatience {
			return true
		}
		again, entered = true, g.lock.TryLock()
		return entered || hopeless() || g.drain.Active() || clock.Now().Sub(start) > patience
	})
	return entered
}
