package waitq

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/sleep"
)

// Entry is the steps of [Queue.Wait], to be taken by hand: Prepare, test the condition, Schedule,
// and again, then Finish. It is for one goroutine at a time, which must not hold the queue's lock.
type Entry struct {
	_      [0]sync.Mutex // go vet reports a copy
	queue  *Queue
	config waitConfig
	waiter *sleep.Sleeper // from Add or Prepare until Finish
}

// NewEntry returns an entry that is not yet queued.
func (q *Queue) NewEntry(opts ...WaitOption) *Entry { return &Entry{queue: q, config: configOf(opts)} }

// Add queues the entry until [Entry.Finish]: it keeps its place across wake-ups.
func (e *Entry) Add(ctx context.Context) error {
	b := e.config.bound(ctx)
	if err := b.Err(e.queue.lock.Peer); err != nil {
		return err
	}
	return e.enqueue(b, e.config.traits, false)
}

// Prepare queues the entry if need be, and makes it ready for a wake-up. Test the condition
// afterwards. A wake-up takes the entry off the queue, unless it was added.
func (e *Entry) Prepare(ctx context.Context) error {
	b := e.config.bound(ctx)
	if err := b.Err(e.queue.lock.Peer); err != nil {
		return err
	}
	if w := e.waiter; w != nil && w.Traits.Load()&layout.OneShot == 0 {
		arm(w, e.queue.lock.Head)
		return e.queue.lock.Err()
	} else if w != nil && w.Update(unpoke)&(layout.Woken|layout.Spent) == 0 {
		asm.Fence() // W2; no wake has chosen it, so it is still queued and armed
		return e.queue.lock.Err()
	}
	return e.enqueue(b, e.config.traits|layout.OneShot, true)
}

func unpoke(s layout.State) layout.State { return s &^ layout.Poked }

func (e *Entry) enqueue(b sleep.Bound, traits layout.Traits, arming bool) (err error) {
	q := e.queue
	fresh := e.waiter == nil
	if fresh {
		if e.waiter, err = q.newWaiter(e.config); err != nil {
			return err
		}
	}
	w := e.waiter
	// Under the lock, since a waker that has chosen a one-shot entry may be about to unlink it.
	if err = q.lock.acquire(b, q.lock.OwnHold(), waitLocks); err == nil {
		if w.Traits.Put(traits); arming {
			arm(w, q.lock.Head)
		}
		if w.Queue.Load() == 0 {
			q.lock.Link(w.Entry)
		}
		q.lock.Release()
	}
	asm.Fence() // W2
	if err = cmp.Or(err, q.lock.Err()); err != nil && fresh {
		e.Finish()
	}
	return err
}

// Schedule sleeps, unless the entry has been woken since [Entry.Prepare]. It may return early.
func (e *Entry) Schedule(ctx context.Context) error {
	_, err := e.ScheduleTimeout(ctx, Forever)
	return err
}

// ScheduleTimeout is [Entry.Schedule] for at most d, after which it
// returns [context.DeadlineExceeded]. It also returns how much of d is left. An early return comes
// before the timeout, and only time inside the call counts: to limit a whole loop, use its context.
func (e *Entry) ScheduleTimeout(ctx context.Context, d time.Duration) (left time.Duration, err error) {
	q, w := e.queue, e.waiter
	b := e.config.bound(ctx)
	if err := b.Err(q.lock.Peer); err != nil || w == nil {
		return max(d, 0), err
	}
	b = b.Within(d)
	schedule(b, &q.lock.pace, q.lock.pace.Limit, q.lock.Head, w)
	if err := q.lock.Err(); err != nil {
		return b.Left(d), err
	}
	last := w.Update(func(s layout.State) layout.State {
		if s&layout.Held == 0 {
			s &^= layout.Picked
		}
		if s&layout.Woken != 0 {
			s = s&^layout.Woken | layout.Spent
		}
		return unpoke(s)
	})
	killpoint.At("entry/spent")
	q.lock.Race.Acquire()
	if !last.Roused() {
		err = b.Err(q.lock.Peer)
	}
	return b.Left(d), err
}

// Finish takes the entry off the queue, after which it can be used again. If it is exclusive
// and has had a wake-up that no Schedule reported, that goes to the next waiter.
func (e *Entry) Finish() {
	if e.waiter != nil {
		e.queue.leave(e.waiter, false)
		e.queue.lock.Race.Acquire()
		e.waiter = nil
	}
}
