package shmnet

import (
	"context"
	"errors"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
)

// The rests of a call that has no entry, so that no wake can reach it.
const firstPoll, longestPoll = time.Millisecond, 64 * time.Millisecond

// await is [waitq.Queue.WaitTimeout] that outlasts a full segment. Each handle has entries kept for it, but other waits may have used those up.
func await(ctx context.Context, q *waitq.Queue, d time.Duration, cond func() bool, opts ...waitq.WaitOption) (left time.Duration, err error) {
	for rest := firstPoll; ; rest = min(2*rest, longestPoll) {
		d, err = q.WaitTimeout(ctx, d, cond, opts...)
		if err == nil || !errors.Is(err, waitq.ErrNoSpace) || errors.Is(err, waitq.ErrClosed) {
			return d, err
		}
		resting, end := context.WithCancel(ctx)
		stop := clock.AfterFunc(rest, end)
		<-resting.Done()
		if stop(); d != waitq.Forever {
			d -= rest
		}
	}
}

// awaitAlways is await without a timeout.
func awaitAlways(ctx context.Context, q *waitq.Queue, cond func() bool, opts ...waitq.WaitOption) error {
	_, err := await(ctx, q, waitq.Forever, cond, opts...)
	return err
}
