package main

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/waitq/waitq/internal/delivery"
	"github.com/waitq/waitq/mailbox"
)

// loan is a message in hand. It is still the mailbox's, which takes it back if this process dies.
type loan struct {
	delivery.Delivery
	verdict, result chan error
}

// borrow waits for a message. Its handler then waits in a goroutine, so that a receiver can have several.
func borrow(ctx context.Context, box *mailbox.Mailbox) (*loan, error) {
	l := &loan{verdict: make(chan error), result: make(chan error)}
	go func() {
		l.result <- delivery.Process(ctx, box, func(d delivery.Delivery) error {
			l.Delivery = d
			l.result <- nil
			return <-l.verdict
		})
	}()
	return l, <-l.result
}

func (l *loan) settle(verdict error) error {
	l.verdict <- verdict
	return <-l.result
}

func (l *loan) finish() error { return l.settle(nil) }

var errUnfinished = errors.New("the message is not finished")

func (l *loan) giveBack() { _ = l.settle(errUnfinished) } // which is all that it returns

// retries is the messages that wait for their next attempt. They do so in hand, where no other receiver can take them.
type retries struct {
	held   sync.WaitGroup
	last   time.Time // when the last of them is due
	ending chan struct{}
}

// add gives a message back after a delay.
func (r *retries) add(m *loan, delay time.Duration) {
	if r.ending == nil {
		r.ending = make(chan struct{})
	}
	if due := time.Now().Add(delay); due.After(r.last) {
		r.last = due
	}
	r.held.Go(func() {
		select {
		case <-time.After(delay):
		case <-r.ending:
		}
		m.giveBack()
	})
}

// handBack gives them all back now.
func (r *retries) handBack() {
	if r.ending != nil {
		close(r.ending)
	}
	r.held.Wait()
}

// delayAfter returns how long a message waits after an attempt that has failed.
func delayAfter(attempt int, first time.Duration) time.Duration {
	const longest = 100 * 365 * 24 * time.Hour // short of any overflow
	delay := min(first, longest)
	for ; attempt > 1 && 0 < delay && delay < longest; attempt-- {
		delay *= 2
	}
	return min(delay, longest)
}
