package waitq

import (
	"context"
	"fmt"
	"sync"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
)

// Notify queues a waiter that sends on ch whenever it is woken, for use in a select. It stays queued
// until stop is called, which may be repeated and after which nothing more is sent. It also sends
// after a death and on [Segment.Close]. It never blocks on ch: give that a buffer of one.
//
// Test the condition after Notify returns and after each receive. Notify panics if given
// [Exclusive]. It fails with [context.DeadlineExceeded] if the queue's lock stays held for 50 ms.
func (q *Queue) Notify(ch chan<- struct{}, opts ...WaitOption) (stop func(), err error) {
	c := configOf(opts)
	if c.traits&layout.Exclusive != 0 {
		q.misuse("Notify cannot be Exclusive")
	}
	if err := q.lock.Err(); err != nil {
		return nil, err
	}
	if ch == nil {
		return nil, q.explain(fault.Invalidf("the channel is nil"))
	}
	c.traits |= layout.Persistent
	w, err := q.newWaiter(c)
	if err != nil {
		return nil, err
	}
	stop = sync.OnceFunc(func() {
		w.Listen(nil, nil)
		q.leave(w, false)
	})
	w.Listen(ch, func() bool { // nobody else will arm it again
		last := w.Update(func(s layout.State) layout.State { return s &^ (layout.Woken | layout.Picked | layout.Poked) })
		q.lock.Race.Acquire()
		return last.Roused() || q.lock.Err() != nil
	})
	w.State.Set(layout.OnBell)
	locked := q.lock.lockBriefly(wakePatience)
	if locked {
		q.lock.Link(w.Entry)
		q.lock.Release()
	}
	asm.Fence() // W2
	if err = q.lock.Err(); err == nil && !locked {
		err = q.explain(fmt.Errorf("peer %d is holding its lock: %w", q.Holder(), context.DeadlineExceeded))
	}
	if err != nil {
		stop()
		return nil, err
	}
	return stop, nil
}
