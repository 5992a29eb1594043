package main

import (
	"context"
	"errors"

	"github.com/waitq/waitq"
)

// Waiters of every kind share one queue. Each wants one particular token, which its key names, so
// a wake that ignores its filter, or counts a waiter that it passed over, strands the right one.
var _ = register(scenario{name: "filters", drains: true, barges: true, audit: auditTokens, open: func(w *worker) (step, error) {
	t, err := openTokens(w.Segment)
	if err != nil {
		return nil, err
	}
	idle, err := w.Queue("idle")
	return func(a *actor) error {
		i := a.IntN(len(t.tokens))
		key := uint64(1) << i
		return t.use(a, t.tokens[i:i+1], func(a *actor, claim func() bool) error {
			return waitSomehow(a, t.queue, idle, claim, waitq.Key(key))
		}, func() {
			wakeSomehow(a, t.queue, key)
		})
	}, err
}})

func waitSomehow(a *actor, q, idle *waitq.Queue, cond func() bool, key waitq.WaitOption) error {
	switch a.IntN(8) {
	case 0:
		return q.Wait(a.ctx, cond, key)
	case 1:
		return waitq.WaitAny(a.ctx, []*waitq.Queue{idle, q}, cond, key)
	case 2:
		return waitOnChannel(a.ctx, q, cond, key)
	case 3:
		return q.Wait(a.ctx, cond, key, waitq.Exclusive(), waitq.Uninterruptible())
	}
	return q.Wait(a.ctx, cond, key, waitq.Exclusive())
}

func waitOnChannel(ctx context.Context, q *waitq.Queue, cond func() bool, key waitq.WaitOption) error {
	woken := make(chan struct{}, 1)
	stop, err := q.Notify(woken, key)
	if errors.Is(err, context.DeadlineExceeded) { // a stopped peer has the queue's lock
		return q.Wait(ctx, cond, key)
	} else if err != nil {
		return err
	}
	defer stop()
	for !cond() {
		select {
		case <-woken:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func wakeSomehow(a *actor, q *waitq.Queue, key uint64) {
	switch a.IntN(8) {
	case 0:
		q.Wake(waitq.Where(func(w waitq.Waiter) bool { return w.Key == key }))
	case 1:
		q.Wake(waitq.Matching(key), waitq.OnlyInterruptible())
		q.Wake(waitq.Where(func(w waitq.Waiter) bool { return !w.Interruptible }), waitq.Matching(key))
	case 2:
		q.WakeN(2, waitq.Matching(key), waitq.Sync())
	default:
		q.Wake(waitq.Matching(key))
	}
}
