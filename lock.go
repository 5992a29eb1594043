package waitq

import (
	"context"
	"runtime"

	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/sleep"
)

// This file is a caller's use of a queue's lock, which is in spin.go.

// Lock takes the lock that guards the queue, which can guard the caller's data as
// well. It belongs to the peer, and is not reentrant: while holding it, wait and wake with
// [Queue.WaitLocked] and [Queue.WakeLocked]. A running peer may overtake sleepers, but
// nobody starves. If the holder dies, the lock passes on and [Queue.OwnerDied] says so.
func (q *Queue) Lock(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	h := q.lock.Head
	if h.Hungry.Load() != layout.No || !h.Owner.CompareAndSwap(0, q.userHold) {
		if err := q.lock.acquire(sleep.Until(ctx), q.userHold, callerLocks); err != nil {
			return err
		}
	}
	killpoint.At("lock/taken")
	q.lock.Race.Acquire()
	if serving := h.Serving.Load(); h.Next.Load() != serving { // Begin, spelled out to save a call
		q.burst.Took(serving)
	}
	if q.lock.Err() != nil {
		return q.refuse()
	}
	return nil
}

// endHold is release for a caller's hold.
func (q *Queue) endHold() {
	if q.burst.Timing() {
		q.burst.Gave()
	}
	q.lock.Release()
}

// refuse gives back a lock that was taken after Err turned.
func (q *Queue) refuse() error {
	q.lock.Release()
	return q.lock.Err()
}

// TryLock takes the lock if it is free or its holder has gone. So that nobody starves, a free lock may be
// kept for a waiter that has been overtaken: TryLock then waits up to 50 ms to see whether that one takes it.
// It waits in the same way while a wait or a wake has the lock for a moment.
func (q *Queue) TryLock() bool {
	if !q.lock.tryBriefly(q.userHold) {
		return false
	}
	if q.burst.Begin(); q.lock.Err() != nil {
		q.lock.Release()
		return false
	}
	return true
}

// Unlock releases the lock. It panics unless this peer holds it.
func (q *Queue) Unlock() {
	h := q.lock.Head
	if h.Owner.Load() != q.userHold || !q.light.On() || q.burst.Timing() {
		q.unlockSlow()
		return
	}
	q.lock.Race.Release()
	h.Owner.Put(0) // package fence says why no fence follows
	killpoint.At("unlock/light")
	if h.Attention.Load() != 0 {
		q.lock.Attend()
	}
	runtime.KeepAlive(q)
}

func (q *Queue) unlockSlow() {
	if !q.requireLock("Unlock") {
		return
	}
	q.light.Count(&q.lock.Head.Light)
	q.endHold()
}

// Holder returns the peer that has the lock, or zero if it is
// free. A peer that has gone is still named until another takes over.
func (q *Queue) Holder() PeerID {
	defer runtime.KeepAlive(q)
	return PeerID(q.lock.Head.Owner.Load().Peer())
}

// OwnerDied says whether a peer has died or closed between its Lock and its Unlock, so that the data
// under the lock may be half updated. It stays true until [Queue.MarkConsistent].
func (q *Queue) OwnerDied() bool {
	defer runtime.KeepAlive(q)
	hold := q.lock.Head.Owner.Load()
	orphaned := hold&layout.UserHold != 0 && !q.lock.Mem.Header.Alive(hold.Peer()) && q.lock.Head.Owner.Load() == hold
	return (orphaned || q.lock.Head.Died.Load() != layout.No) && !q.lock.Closed()
}

// MarkConsistent clears [Queue.OwnerDied]. Call it with the lock held, once the data is repaired.
func (q *Queue) MarkConsistent() {
	q.lock.Head.Died.Store(layout.No)
	runtime.KeepAlive(q)
}

// requireLock says whether this peer is between Lock and Unlock. If it is open and is not, it panics.
func (q *Queue) requireLock(call string) bool {
	if q.lock.Head.Owner.Load() == q.userHold && !q.lock.Closed() {
		return true
	}
	q.misuse(call + " by a peer that does not hold the lock")
	return false
}
