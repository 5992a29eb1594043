package waitq

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

// Entry is the steps of [Queue.Wait], to be taken by hand: Prepare, test the condition, Schedule,
// and again, then Finish. It is for one goroutine at a time, which must not hold the queue's lock.
type Entry struct {
	_      [0]sync.Mutex // go vet reports a copy
	queue  *Queue
	config waitConfig
	waiter *waiter // from Add or Prepare until Finish
}

// NewEntry returns an entry that is not yet queued.
func (q *Queue) NewEntry(opts ...WaitOption) *Entry { return &Entry{queue: q, config: configOf(opts)} }

// Add queues the entry until [Entry.Finish]: it keeps its place across wake-ups.
func (e *Entry) Add(ctx context.Context) error {
	b := e.config.bound(ctx)
	if err := b.err(e.queue.seg); err != nil {
		return err
	}
	return e.enqueue(b, e.config.traits, false)
}

// Prepare queues the entry if need be, and arms it. Test the condition
// afterwards. A wake-up takes the entry off the queue, unless it was added.
func (e *Entry) Prepare(ctx context.Context) error {
	b := e.config.bound(ctx)
	if err := b.err(e.queue.seg); err != nil {
		return err
	}
	if w := e.waiter; w != nil && w.Traits.Load()&layout.OneShot == 0 {
		w.arm()
		return e.queue.seg.Err()
	} else if w != nil && w.update(unpoke)&(layout.Woken|layout.Spent) == 0 {
		asm.Fence() // W2; no wake has chosen it, so it is still queued and armed
		return e.queue.seg.Err()
	}
	return e.enqueue(b, e.config.traits|layout.OneShot, true)
}

func unpoke(s layout.State) layout.State { return s &^ layout.Poked }

func (e *Entry) enqueue(b bound, traits layout.Traits, arm bool) (err error) {
	q := e.queue
	fresh := e.waiter == nil
	if fresh {
		if e.waiter, err = q.newWaiter(e.config); err != nil {
			return err
		}
	}
	w := e.waiter
	// Under the lock, since a waker that has chosen a one-shot entry may be about to unlink it.
	if err = q.lockFor(b, q.ownHold()); err == nil {
		if w.Traits.Put(traits); arm {
			w.arm()
		}
		if w.Queue.Load() == 0 {
			q.link(w.Entry)
		}
		q.release()
	}
	asm.Fence() // W2
	if err = cmp.Or(err, q.seg.Err()); err != nil && fresh {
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
	if err := b.err(q.seg); err != nil || w == nil {
		return max(d, 0), err
	}
	b = b.within(d)
	if waiters := []*waiter{w}; !mustRise(b, waiters) {
		sleep(b, waiters, q.seg.pace.spin)
	}
	if err := q.seg.Err(); err != nil {
		return b.left(d), err
	}
	last := w.update(func(s layout.State) layout.State {
		if s&layout.Held == 0 {
			s &^= layout.Picked
		}
		if s&layout.Woken != 0 {
			s = s&^layout.Woken | layout.Spent
		}
		return unpoke(s)
	})
	killpoint.At("entry/spent")
	q.race.Acquire()
	if !last.Roused() {
		err = b.err(q.seg)
	}
	return b.left(d), err
}

// Finish takes the entry off the queue, after which it can be used again. If it is exclusive
// and has had a wake-up that no Schedule reported, that goes to the next waiter.
func (e *Entry) Finish() {
	if e.waiter != nil {
		e.waiter.leave(false)
		e.queue.race.Acquire()
		e.waiter = nil
	}
}
