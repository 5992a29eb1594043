package waitq

import (
	"context"
	"runtime"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

// This file is possession of a queue's lock; spin.go is the order in which waiters get it.

// Lock takes the ticket spinlock that guards the queue, which can guard the caller's data as
// well. It belongs to the peer, and is not reentrant: while holding it, wait and wake with
// [Queue.WaitLocked] and [Queue.WakeLocked]. A running peer may overtake sleepers, but
// nobody starves. If the holder dies, the lock passes on and [Queue.OwnerDied] says so.
func (q *Queue) Lock(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	h := q.head
	if h.Hungry.Load() != layout.No || !h.Owner.CompareAndSwap(0, q.userHold) {
		if err := q.lockSlow(boundOf(ctx), q.userHold, callerLocks); err != nil {
			return err
		}
	}
	killpoint.At("lock/taken")
	q.race.Acquire()
	if serving := h.Serving.Load(); h.Next.Load() != serving { // Begin, spelled out to save a call
		q.burst.Took(serving)
	}
	if q.seg.failure.Load() != nil {
		return q.refuse()
	}
	return nil
}

// endHold is release for a caller's hold.
func (q *Queue) endHold() {
	if q.burst.Timing() {
		q.burst.Gave()
	}
	q.release()
}

// refuse gives back a lock that was taken after Err turned.
func (q *Queue) refuse() error {
	q.release()
	return q.seg.Err()
}

// TryLock takes the lock if it is free or its holder has gone. So that nobody starves, a free lock may be
// kept for a waiter that has been overtaken: TryLock then waits up to 50 ms for that one to take it, or to give way.
// It waits in the same way for a wait or a wake that is passing through.
func (q *Queue) TryLock() bool {
	if !q.tryBriefly() {
		return false
	}
	if q.burst.Begin(); q.seg.Err() != nil {
		q.release()
		return false
	}
	return true
}

// Unlock releases the lock. It panics unless this peer holds it.
func (q *Queue) Unlock() {
	h := q.head
	if h.Owner.Load() != q.userHold || !q.light.On() || q.burst.Timing() {
		q.unlockSlow()
		return
	}
	q.race.Release()
	h.Owner.Put(0) // package fence says why no fence follows
	killpoint.At("unlock/light")
	if h.Attention.Load() != 0 {
		q.attend()
	}
	runtime.KeepAlive(q)
}

func (q *Queue) unlockSlow() {
	if !q.requireLock("Unlock") {
		return
	}
	q.light.Count(&q.head.Light)
	q.endHold()
}

// Holder returns the peer that has the lock, or zero if it is
// free. A peer that has gone is still named until another takes over.
func (q *Queue) Holder() PeerID {
	defer runtime.KeepAlive(q)
	return PeerID(q.head.Owner.Load().Peer())
}

// OwnerDied says whether a peer has died or closed between its Lock and its Unlock, so that the data
// under the lock may be half updated. It stays true until [Queue.MarkConsistent].
func (q *Queue) OwnerDied() bool {
	defer runtime.KeepAlive(q)
	hold := q.head.Owner.Load()
	orphaned := hold&layout.UserHold != 0 && !q.mem.Header.Alive(hold.Peer()) && q.head.Owner.Load() == hold
	return (orphaned || q.head.Died.Load() != layout.No) && !q.seg.closed()
}

// MarkConsistent clears [Queue.OwnerDied]. Call it with the lock held, once the data is repaired.
func (q *Queue) MarkConsistent() {
	q.head.Died.Store(layout.No)
	runtime.KeepAlive(q)
}

// requireLock says whether this peer is between Lock and Unlock. If it is open and is not, it panics.
func (q *Queue) requireLock(call string) bool {
	if q.head.Owner.Load() == q.userHold && !q.seg.closed() {
		return true
	}
	q.misuse(call + " by a peer that does not hold the lock")
	return false
}

// ownHold is what the lock's word holds while a wait or a wake of this peer has it.
func (l *list) ownHold() layout.Hold { return layout.Hold(l.self) }

// available says whether take might succeed.
func (l *list) available() bool { return !l.mem.Header.Alive(l.head.Owner.Load().Peer()) }

// take makes one attempt at the lock, whoever's turn it is.
func (l *list) take(hold layout.Hold) bool {
	for {
		switch last := l.head.Owner.Load(); {
		case last == 0 && l.head.Owner.CompareAndSwap(0, hold):
		case last == 0:
			continue
		case l.mem.Header.Alive(last.Peer()):
			return false
		case !l.takeOver(last, hold):
			continue
		}
		killpoint.At("lock/held")
		l.race.Acquire()
		return true
	}
}

// takeOver takes the lock from a peer that has gone, and repairs the queue.
func (l *list) takeOver(last, hold layout.Hold) bool {
	h := l.head
	// UserHold stays in the word until Died is set, in case this peer dies too.
	if !h.Owner.CompareAndSwap(last, l.ownHold()|last&layout.UserHold) {
		return false
	}
	killpoint.At("takeover/taken")
	if last&layout.UserHold != 0 {
		h.Died.Store(layout.Yes)
		killpoint.At("takeover/flagged")
	}
	if h.Edits.Load()%2 != 0 {
		l.rebuild()
	}
	h.Owner.Store(hold)
	l.mem.Header.Count(layout.EventTakeover)
	return true
}

// release frees the lock, and does what was left for that moment.
//
//	holder              whoever needs the release
//	store Owner = 0     set a bit in Attention
//	load Attention      load Owner
//
// Both stores are fences, so the holder sees the bit or the other finds the lock free.
func (l *list) release() {
	l.letGo()
	if l.head.Attention.Load() != 0 {
		l.attend()
	}
}

func (l *list) letGo() {
	l.race.Release()
	l.head.Owner.Store(0)
	killpoint.At("lock/released")
}

// request has work done under the lock without waiting for it: now, or by its holder.
func (l *list) request(work layout.Attention) {
	l.head.Attention.Set(work)
	killpoint.At("lock/requested")
	l.ensure(work)
}

// ensure sees that work which is in Attention will be done.
func (l *list) ensure(work layout.Attention) {
	again := fence.Heavy(&l.head.Light)
	taken := l.take(l.ownHold())
	// A release that misses Tidy leaves nobody asleep: the next one, or the next wake, sees to it.
	if !taken && again && work&layout.Retest != 0 {
		clock.Sleep(fence.Settle)
		taken = l.take(l.ownHold())
	}
	if taken {
		l.release()
	}
}

// attend answers the bits of Attention. The lock has just been released.
func (l *list) attend() {
	const underLock = layout.Tidy | layout.Retest | layout.Retesting
	h := l.head
	// If another peer has the lock by now, its release will find the same bits.
	for h.Attention.Load()&underLock != 0 && l.take(l.ownHold()) {
		r := rousal{view: l.view, count: 1}
		h.Attention.Clear(layout.Tidy)
		killpoint.At("tidy/begun")
		l.purge()
		if h.Attention.Load()&(layout.Retest|layout.Retesting) != 0 {
			// One of the two bits is set throughout, which tells a Close that cuts this short to finish it.
			h.Attention.Set(layout.Retesting)
			killpoint.At("retest/claimed")
			h.Attention.Clear(layout.Retest)
			killpoint.At("retest/begun")
			l.walkAll(func(e arena.Entry) { r.poke(e) })
			h.Attention.Clear(layout.Retesting)
			killpoint.At("retest/ended")
		}
		l.letGo()
		r.flush()
	}
	l.callTicketHolders()
}
