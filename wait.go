package waitq

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

// A WaitOption changes how a waiter waits. The zero value does nothing.
type WaitOption struct {
	traits layout.Traits
	keyed  bool
	key    uint64
}

// Exclusive makes a waiter one of those that are woken one at a time, oldest first. If
// it leaves with a wake-up that came after its last test of cond began, it passes that on.
func Exclusive() WaitOption { return WaitOption{traits: layout.Exclusive} }

// Uninterruptible makes a wait ignore its context. A timeout and [Segment.Close] still end it.
func Uninterruptible() WaitOption { return WaitOption{traits: layout.Uninterruptible} }

// Key gives a waiter a key, for [Matching] and [Where]. By default all its bits are set.
func Key(key uint64) WaitOption { return WaitOption{keyed: true, key: key} }

// WatchExits makes a waiter test its condition when a peer closes, as every
// waiter does when one dies. Use it for a condition that calls [Segment.Alive].
func WatchExits() WaitOption { return WaitOption{traits: layout.WatchExits} }

type waitConfig struct {
	traits layout.Traits
	key    uint64
	locked bool // the caller holds the queue's lock, but for its sleeps
}

func configOf(opts []WaitOption) waitConfig {
	c := waitConfig{key: math.MaxUint64}
	for _, o := range opts {
		c.traits |= o.traits
		if o.keyed {
			c.key = o.key
		}
	}
	return c
}

func (c waitConfig) bound(ctx context.Context) bound {
	if c.traits&layout.Uninterruptible != 0 {
		ctx = context.Background()
	}
	return boundOf(ctx)
}

// Wait waits until cond returns true. Whoever makes that so must then call one of the wakes.
//
// Wait returns nil only straight after cond returned true, so cond may claim something. It runs on the
// caller's goroutine, any number of times, without the queue's lock. A true condition beats a context
// that is done. A waiter keeps its place until Wait returns, and tests again whenever a peer dies.
func (q *Queue) Wait(ctx context.Context, cond func() bool, opts ...WaitOption) error {
	if ok, err := q.test(cond); ok || err != nil {
		return err
	}
	c := configOf(opts)
	return wait(c.bound(ctx), []*Queue{q}, cond, c)
}

// WaitTimeout is [Queue.Wait] for at most d, after which it returns [context.DeadlineExceeded].
// It also returns how much of d is left. If d is not positive, it tests cond once.
func (q *Queue) WaitTimeout(ctx context.Context, d time.Duration, cond func() bool, opts ...WaitOption) (left time.Duration, err error) {
	if ok, err := q.test(cond); ok || err != nil {
		return max(d, 0), err
	}
	c := configOf(opts)
	b := c.bound(ctx).within(d)
	err = wait(b, []*Queue{q}, cond, c)
	return b.left(d), err
}

// WaitLocked is [Queue.Wait] for a caller that holds the queue's lock, under which cond runs. It releases
// the lock while it sleeps, and returns with it held, even with an error other than [ErrClosed].
func (q *Queue) WaitLocked(ctx context.Context, cond func() bool, opts ...WaitOption) error {
	if !q.requireLock("WaitLocked") {
		return ErrClosed
	}
	if ok, err := q.test(cond); ok || err != nil {
		return err
	}
	c := configOf(opts)
	c.locked = true
	return wait(c.bound(ctx), []*Queue{q}, cond, c)
}

// WaitAny is [Queue.Wait] on several queues, of any segments: a wake on any of them makes it test
// cond. It panics if given [Exclusive], since it could not tell whose wake-up it had used.
func WaitAny(ctx context.Context, queues []*Queue, cond func() bool, opts ...WaitOption) error {
	if len(queues) == 0 {
		return segmentError("WaitAny", fault.Invalidf("there is no queue to wait on"))
	}
	c := configOf(opts)
	if c.traits&layout.Exclusive != 0 {
		queues[0].misuse("WaitAny cannot be Exclusive")
	}
	if ok, err := testAll(queues, cond); ok || err != nil {
		return err
	}
	return wait(c.bound(ctx), queues, cond, c)
}

// test calls cond, and believes it only if the segment was sound throughout.
func (q *Queue) test(cond func() bool) (bool, error) {
	if err := q.seg.Err(); err != nil {
		return false, err
	}
	q.race.Acquire()
	ok := cond()
	q.race.Acquire()
	return ok, q.seg.Err()
}

func testAll(queues []*Queue, cond func() bool) (ok bool, err error) {
	if len(queues) == 1 {
		return queues[0].test(cond)
	}
	// Each queue's test encloses the rest.
	ok, outer := queues[0].test(func() bool { ok, err = testAll(queues[1:], cond); return ok })
	return ok, cmp.Or(outer, err)
}

// wait is the one wait loop. Its caller has tested cond once.
func wait(b bound, queues []*Queue, cond func() bool, c waitConfig) (err error) {
	first := queues[0]
	if ended := b.err(first.seg); ended != nil {
		// The context may have ended just after the condition came true.
		if b.ctx.Err() != nil {
			if ok, err := testAll(queues, cond); ok || err != nil {
				return err
			}
		}
		return ended
	}
	// A wait that ends while it is still unqueued costs its waker nothing.
	spin := first.seg.pace.spin
	if !c.locked {
		early := min(spin, defaultPace.spin)
		spin -= early
		if first.stayAwake(early, b, func() (over bool) {
			over, err = testAll(queues, cond)
			return over || err != nil
		}) {
			return err
		}
	}
	return waitQueued(b, queues, cond, c, spin)
}

func waitQueued(b bound, queues []*Queue, cond func() bool, c waitConfig, spin time.Duration) error {
	first := queues[0]
	waiters := make([]*waiter, 0, 4)
	defer func() {
		for _, w := range waiters {
			w.leave(c.locked)
		}
	}()
	var ended error
	for _, q := range queues {
		var w *waiter
		if w, ended = q.newWaiter(c); ended != nil {
			break
		}
		if waiters = append(waiters, w); c.locked {
			q.link(w.Entry)
			break
		}
		if ended = q.lockFor(b, q.ownHold()); ended != nil {
			break
		}
		q.link(w.Entry)
		q.release()
	}
	for {
		if ended == nil {
			ended = b.err(first.seg) // before the test, so that a true condition wins
		}
		for _, w := range waiters {
			w.arm() // W1, W2
		}
		ok, err := testAll(queues, cond) // W3
		if err != nil {
			return err
		}
		killpoint.At("wait/tested")
		for _, w := range waiters {
			w.consume()
			killpoint.At("wait/consumed")
		}
		if ok {
			return nil
		}
		if ended != nil {
			return ended
		}
		if c.locked {
			first.endHold()
		}
		sleep(b, waiters, spin)
		killpoint.At("wait/awake")
		if c.locked {
			relock := bound{ctx: context.Background(), deadline: clock.Never, stubborn: true}
			if err := first.lockFor(relock, first.userHold); err != nil {
				return err
			}
			first.burst.Begin()
		}
	}
}
