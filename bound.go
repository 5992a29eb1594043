package waitq

import (
	"context"
	"runtime"
	"time"

	"github.com/waitq/waitq/internal/clock"
)

// bound is what can end a wait, apart from its condition.
type bound struct {
	ctx      context.Context
	deadline clock.Time
	stubborn bool // damage does not end it, only Close
}

func boundOf(ctx context.Context) bound { return bound{ctx: ctx, deadline: clock.Never} }

// within returns a bound that also ends d from now.
func (b bound) within(d time.Duration) bound {
	if d != Forever {
		b.deadline = min(b.deadline, clock.Now().Add(max(d, 0)))
	}
	return b
}

// left returns what remains of d, from which the deadline was set.
func (b bound) left(d time.Duration) time.Duration {
	if b.deadline == clock.Never {
		return d
	}
	return max(b.deadline.Sub(clock.Now()), 0)
}

// err returns why a wait in s must end, or nil.
func (b bound) err(s *Segment) error {
	if err := s.Err(); err != nil && (!b.stubborn || s.closed()) {
		return s.Err()
	}
	if err := b.ctx.Err(); err != nil {
		return err
	}
	if b.deadline != clock.Never && clock.Now() >= b.deadline {
		return context.DeadlineExceeded
	}
	return nil
}

// wakeBy returns the timeout for a futex sleep. It includes the context's
// deadline, because the timer behind that may be on the sleeper's own P.
func (b bound) wakeBy() clock.Time {
	if at, ok := b.ctx.Deadline(); ok {
		if d := time.Until(at); d > 0 {
			return b.within(d).deadline
		}
		runtime.Gosched() // runs the timer
	}
	return b.deadline
}

// timer returns a channel that delivers at the deadline, and a function that stops it.
func (b bound) timer() (expired <-chan time.Time, stop func() bool) {
	if b.deadline == clock.Never {
		return nil, func() bool { return false }
	}
	t := time.NewTimer(b.deadline.Sub(clock.Now())) //nolint:forbidigo // only for parking, which nobody does in a bubble
	return t.C, t.Stop
}

// enter takes a semaphore. Close needs no case here: it ends the wait of whoever is inside.
func (b bound) enter(door chan<- struct{}) error {
	select {
	case door <- struct{}{}:
		return nil
	default:
	}
	expired, stop := b.timer()
	defer stop()
	select {
	case door <- struct{}{}:
		return nil
	case <-b.ctx.Done():
		return b.ctx.Err()
	case <-expired:
		return context.DeadlineExceeded
	}
}
