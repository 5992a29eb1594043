package waitq

import (
	"cmp"
	"context"
	"math"
	"runtime"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/peer"
	"github.com/waitq/waitq/internal/sleep"
)

// Head is the shared part of a wait queue, like Linux's wait_queue_head_t. Embed it in a
// struct in a segment and [Segment.Bind] it. The zero value is an empty queue. It takes
// 128 bytes, is fastest at the start of a cache line, and must not be copied.
type Head struct{ shared layout.Head }

// Active says whether the queue may have waiters. It is one atomic load, with no lock and no fence.
//
//	if q.Active() { q.Wake() }
//
// saves the fence in [Queue.Wake], and is right only if the condition was written with sync/atomic.
func (q *Queue) Active() bool {
	active := q.lock.Head.Count.Load() != 0
	runtime.KeepAlive(q) // and through it the mapping
	return active
}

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

// WatchPeer is [WatchExits] for a condition that asks about one peer. The waiter sleeps on when any other closes.
func WatchPeer(id PeerID) WaitOption { return WaitOption{traits: layout.Watching(layout.PeerID(id))} }

type waitConfig struct {
	traits layout.Traits
	key    uint64
	locked bool // the caller holds the queue's lock, but for its sleeps
}

func configOf(opts []WaitOption) waitConfig {
	c := waitConfig{key: math.MaxUint64}
	for _, o := range opts {
		c.traits = c.traits.With(o.traits)
		if o.keyed {
			c.key = o.key
		}
	}
	return c
}

func (c waitConfig) bound(ctx context.Context) sleep.Bound {
	if c.traits&layout.Uninterruptible != 0 {
		ctx = context.Background()
	}
	return sleep.Until(ctx)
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
	b := c.bound(ctx).Within(d)
	err = wait(b, []*Queue{q}, cond, c)
	return b.Left(d), err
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
		return peer.Labelled("WaitAny", fault.Invalidf("there is no queue to wait on"))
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
	if err := q.lock.Err(); err != nil {
		return false, err
	}
	q.lock.Race.Acquire()
	ok := cond()
	q.lock.Race.Acquire()
	return ok, q.lock.Err()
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
func wait(b sleep.Bound, queues []*Queue, cond func() bool, c waitConfig) (err error) {
	first := queues[0]
	if ended := b.Err(first.lock.Peer); ended != nil {
		// The context may have ended just after the condition came true.
		if b.Ctx.Err() != nil {
			if ok, err := testAll(queues, cond); ok || err != nil {
				return err
			}
		}
		return ended
	}
	// A wait that ends while it is still unqueued costs its waker nothing.
	spin := first.lock.pace.Limit
	if !c.locked {
		early := min(spin, sleep.DefaultSpin)
		spin -= early
		if first.lock.pace.Spin(b, early, func() (over bool) {
			over, err = testAll(queues, cond)
			return over || err != nil
		}) {
			return err
		}
	}
	return waitQueued(b, queues, cond, c, spin)
}

func waitQueued(b sleep.Bound, queues []*Queue, cond func() bool, c waitConfig, spin time.Duration) error {
	first := queues[0]
	waiters := make([]*sleep.Sleeper, 0, 4)
	defer func() {
		for i, w := range waiters {
			queues[i].leave(w, c.locked)
		}
	}()
	var ended error
	for _, q := range queues {
		var w *sleep.Sleeper
		if w, ended = q.newWaiter(c); ended != nil {
			break
		}
		if waiters = append(waiters, w); c.locked {
			q.lock.Link(w.Entry)
			break
		}
		if ended = q.lock.acquire(b, q.lock.OwnHold(), waitLocks); ended != nil {
			break
		}
		q.lock.Link(w.Entry)
		q.lock.Release()
	}
	for {
		if ended == nil {
			ended = b.Err(first.lock.Peer) // before the test, so that a true condition wins
		}
		for i, w := range waiters {
			arm(w, queues[i].lock.Head) // W1, W2
		}
		ok, err := testAll(queues, cond) // W3
		if err != nil {
			return err
		}
		killpoint.At("wait/tested")
		for _, w := range waiters {
			consume(w)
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
		schedule(b, &first.lock.pace, spin, first.lock.Head, waiters...)
		killpoint.At("wait/awake")
		if c.locked {
			relock := sleep.Bound{Ctx: context.Background(), Deadline: clock.Never, Stubborn: true}
			if err := first.lock.acquire(relock, first.userHold, waitLocks); err != nil {
				return err
			}
			first.burst.Begin()
		}
	}
}

// newWaiter returns an armed entry that is not yet linked.
func (q *Queue) newWaiter(c waitConfig) (*sleep.Sleeper, error) {
	w, err := q.lock.entries.Get(c.traits, c.key, 0)
	if err != nil {
		return nil, q.explain(err)
	}
	return w, nil
}

// leave ends a wait, and passes on any exclusive wake-up that it has not used. It
// waits for the lock only to do that, and only briefly. locked says that the caller has it.
func (q *Queue) leave(w *sleep.Sleeper, locked bool) {
	l := &q.lock
	if l.Closed() {
		return // Close withdraws the entry, and looks at what it owes
	}
	// This one store decides between woken and gone: no wake chooses the entry after it.
	last := w.Update(func(s layout.State) layout.State { return s &^ (layout.Waiting | layout.Bed) })
	killpoint.At("entry/left")
	owed := 0
	if w.Traits.Load()&layout.Exclusive != 0 {
		owed = last.Owed()
	}
	switch {
	case owed == 0 && w.Queue.Load() == 0:
	case locked || l.Take(l.OwnHold()) || owed > 0 && l.lockBriefly(passOnPatience):
		r := sleep.Rousal{View: l.View}
		if w.Queue.Load() != 0 {
			l.Unlink(w.Entry)
		}
		q.passOn(owed, last&layout.Picked != 0, &r)
		l.Purge()
		if !locked {
			l.Release()
		}
		r.Flush()
	default: // a later holder of the lock unlinks it
		l.Mem.Header.Books.Strays.Add(1)
		l.Head.Stale.Add(1)
		killpoint.At("entry/abandoned")
		l.Mem.Header.Count(layout.EventAbandon)
		if owed > 0 {
			l.Request(layout.Tidy | layout.Retest)
		} else {
			l.Request(layout.Tidy)
		}
	}
	l.entries.Put(w)
}
