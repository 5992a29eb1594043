package shmnet

import (
	"context"
	"errors"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
)

// Nothing announces room in a full segment, which any program on its file system may make. So whoever has
// been refused some asks again after a rest, which doubles. No other wait of this package is timed.
const (
	firstRest   = time.Millisecond
	longestRest = 4 * time.Second
	// longestPoll is for a call that has no entry, so that no wake can reach it.
	longestPoll = 64 * time.Millisecond
)

// await is [waitq.Queue.Wait] that outlasts a full segment. Each handle has entries kept for it, but other waits may have used those up.
func await(ctx context.Context, q *waitq.Queue, cond func() bool, opts ...waitq.WaitOption) error {
	for rest := firstRest; ; rest = min(2*rest, longestPoll) {
		err := q.Wait(ctx, cond, opts...)
		if err == nil || !errors.Is(err, waitq.ErrNoSpace) || errors.Is(err, waitq.ErrClosed) || errors.Is(err, waitq.ErrCorrupt) {
			return err
		}
		resting, stop := within(ctx, rest)
		<-resting.Done()
		if stop(); ctx.Err() != nil {
			return ctx.Err()
		}
	}
}

// within is [context.WithTimeout] by a clock that runs in a testing/synctest bubble too. Its error is [context.Canceled].
func within(ctx context.Context, d time.Duration) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	if clock.Bubbled() { // where a timer cannot be stopped
		d = min(d, longestPoll)
	}
	disarm := clock.AfterFunc(d, cancel)
	return ctx, func() { disarm(); cancel() }
}
