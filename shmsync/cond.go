package shmsync

import (
	"cmp"
	"context"
	"io/fs"
	"sync"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/shape"
)

// Cond is a condition variable. A waker never waits for a waiter, so a dead one harms nobody.
type Cond struct {
	_     [0]sync.Mutex // go vet reports a copy
	queue *waitq.Queue
	lock  Locker
}

// OpenCond returns the condition variable with a name, and creates it
// if need be. l guards the condition, and must be the same lock in every peer.
func OpenCond(s *waitq.Segment, name string, l Locker) (*Cond, error) {
	o := shape.Object{Segment: s, Kind: shape.KindCond, Name: name}
	if l == nil {
		return nil, o.Errorf("%w: its lock is nil", fs.ErrInvalid)
	}
	shared, err := shape.Open[shape.Cond](o, nil)
	if err != nil {
		return nil, err
	}
	queue, err := s.Bind(&shared.Head)
	if err != nil {
		return nil, o.Undo(err)
	}
	return &Cond{queue: queue, lock: l}, nil
}

// Wait releases the lock and sleeps, as one step. It may return early when a peer dies or closes, so
// call it in a loop. It takes the lock again before it returns, however long that takes and even
// with an error, unless the lock's segment is closed or damaged. A holder may have died meanwhile.
//
// The condition must change only under the lock. [waitq.Segment.Alive] does not, and a death between the test and
// Wait does not end it. For such a condition use [waitq.Queue.WaitLocked] with [waitq.WatchExits].
func (c *Cond) Wait(ctx context.Context) error {
	return doze(ctx, c.queue.NewEntry(waitq.Exclusive(), waitq.WatchExits()), c.lock)
}

// Signal wakes the oldest waiter, if there is one. The caller need not hold the lock.
func (c *Cond) Signal() { c.queue.Wake() }

// Broadcast wakes every waiter. The caller need not hold the lock.
func (c *Cond) Broadcast() { c.queue.WakeAll() }

// doze queues e while held is still locked, so whoever next changes the condition finds it there.
func doze(ctx context.Context, e *waitq.Entry, held Locker) error {
	if err := e.Prepare(ctx); err != nil {
		return err
	}
	killpoint.At("cond/queued")
	err := func() error {
		// Finish passes on a signal that raced with cancellation, so it must not wait behind Lock.
		defer e.Finish()
		held.Unlock()
		return e.Schedule(ctx)
	}()
	killpoint.At("cond/woken")
	return cmp.Or(held.Lock(context.Background()), err)
}
