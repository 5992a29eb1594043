package shmsync

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/shape"
)

// gate is the line in front of an [RWMutex] or a [Semaphore]. Whoever cannot take the fast path
// takes the lock, and keeps it while it waits on drain for holders to leave. So only the first in
// line competes with holders, and order, cancellation and recovery all come from the lock.
type gate struct {
	lock   *waitq.Queue
	drain  *waitq.Queue
	notice *fence.Notice
}

func bindGate(s *waitq.Segment, lock, drain *waitq.Head, ledger *shape.Ledger) (g gate, err error) {
	g.notice = &ledger.Light
	var lockErr, drainErr error
	g.lock, lockErr = s.Bind(lock)
	g.drain, drainErr = s.Bind(drain)
	return g, cmp.Or(lockErr, drainErr)
}

// await waits on drain until cond is true. A holder may leave without a
// fence, so once this is queued it makes up for that before it trusts a false cond.
// If membarrier is refused, the wait starts again, and from then on looks every fence.Poll.
func (g gate) await(ctx context.Context, cond func() bool, opt waitq.WaitOption) error {
	for limit := waitq.Forever; ; limit = fence.Poll {
		refused := false
		_, err := g.drain.WaitTimeout(ctx, limit, func() bool {
			if ok := cond(); ok || !g.drain.Active() {
				return ok
			}
			refused = !fence.Heavy(g.notice) && limit == waitq.Forever
			return refused || cond()
		}, waitq.WatchExits(), opt)
		if errors.Is(err, context.DeadlineExceeded) {
			err, refused = ctx.Err(), true // or else it was the poll's
		}
		if err != nil || !refused {
			return err
		}
	}
}

const (
	// patience is how long a Try call waits for a peer that is passing through the gate, and may be stopped there.
	patience = 35 * time.Millisecond
	// passage is how long that takes a peer that stays on its CPU.
	passage = 20 * time.Microsecond
)

// tryEnter takes the lock for a Try call, which must not fail just because another peer is
// passing through. It gives up when that peer stays to wait, or when hopeless says so.
func (g gate) tryEnter(hopeless func() bool) bool {
	for start := clock.Now(); !g.lock.TryLock(); {
		switch waited := clock.Now().Sub(start); {
		case hopeless() || g.drain.Active() || waited > patience:
			return false
		case waited < passage:
			runtime.Gosched()
		default:
			time.Sleep(passage)
		}
	}
	return true
}
