package sleep

import (
	"cmp"
	"context"
	"runtime"
	"time"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/peer"
)

// Bound is what can end a wait, apart from its condition.
type Bound struct {
	Ctx      context.Context
	Deadline clock.Time
	Stubborn bool // damage does not end it, only Close
}

// Pair is a context that ends with either of two. A sleep watches both, since joining them would allocate.
type Pair interface {
	Parts() Parts
}

// Parts is a type of our own, so that no caller's context is a Pair by chance.
type Parts [2]context.Context

// parts returns the contexts whose end ends ctx.
func parts(ctx context.Context) (a, b context.Context) {
	if p, ok := ctx.(Pair); ok {
		both := p.Parts()
		return both[0], both[1]
	}
	return ctx, context.Background()
}

// Until returns the bound that ends with ctx.
func Until(ctx context.Context) Bound { return Bound{Ctx: ctx, Deadline: clock.Never} }

// Within returns a bound that also ends d from now.
func (b Bound) Within(d time.Duration) Bound {
	b.Deadline = min(b.Deadline, clock.Now().Add(max(d, 0)))
	return b
}

// Left returns what remains of d, from which the deadline was set.
func (b Bound) Left(d time.Duration) time.Duration {
	if b.Deadline == clock.Never {
		return d
	}
	return max(b.Deadline.Sub(clock.Now()), 0)
}

// Err returns why a wait of p must end, or nil.
func (b Bound) Err(p *peer.Peer) error {
	if err := p.Err(); err != nil && (!b.Stubborn || p.Closed()) {
		return p.Err()
	}
	if err := b.Ctx.Err(); err != nil {
		return err
	}
	if b.Deadline != clock.Never && clock.Now() >= b.Deadline {
		return context.DeadlineExceeded
	}
	return nil
}

func (b Bound) over(now clock.Time) bool { return now >= b.Deadline || b.Ctx.Err() != nil }

// Receive waits in Go's scheduler for a value from ch. It knows nothing of Close, which must send one.
func (b Bound) Receive(ch <-chan struct{}) error {
	var expired <-chan time.Time
	select {
	case <-ch:
		return nil
	default:
	}
	if b.Deadline != clock.Never {
		t := time.NewTimer(b.Deadline.Sub(clock.Now())) //nolint:forbidigo // only for parking, which nobody does in a bubble
		defer t.Stop()
		expired = t.C
	}
	first, second := parts(b.Ctx)
	select {
	case <-ch:
		return nil
	case <-first.Done():
	case <-second.Done():
	case <-expired:
		return context.DeadlineExceeded
	}
	return cmp.Or(b.Ctx.Err(), context.Canceled) // even a faulty context must not pass for a value
}

// spin keeps the CPU for up to d, and says whether done returned true.
func spin(b Bound, d time.Duration, done func() bool) bool {
	for i, end := 1, clock.Now().Add(d); !done(); i++ {
		if i%8 != 0 {
			asm.Pause()
		} else if now := clock.Now(); now >= end || b.over(now) {
			return false
		}
	}
	return true
}

// Pause keeps the CPU for d.
func Pause(d time.Duration) { spin(Until(context.Background()), d, func() bool { return false }) }

// Poll calls done until that returns true, or patience has run out. It is for a Try call that must see what another peer does next.
func Poll(patience time.Duration, done func() bool) bool {
	const wakeUp = 100 * time.Microsecond
	for start := clock.Never; !done(); {
		now := clock.Now()
		switch start = min(start, now); {
		case now.Sub(start) >= patience:
			return false
		case now.Sub(start) < wakeUp:
			runtime.Gosched()
		default:
			clock.Sleep(wakeUp) // that peer needs a CPU
		}
	}
	return true
}
