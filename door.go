package waitq

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/sleep"
)

// This file lets any number of a peer's goroutines wait for a lock with one ticket (spin.go).

// door admits one goroutine at a time, oldest first, to the peer's place in the line. The place is
// kept while any wait at the door: the next may not run for a long time, and must not lose by that.
type door struct {
	mu      sync.Mutex
	callers int           // inside or waiting
	key     chan struct{} // empty while one is inside
	sharers int           // how many more may use the place's ticket
	elders  int           // how many more must be served before the place may be overtaken afresh

	place place // belongs to whoever is inside, or else to the last caller to go
}

// mostSharers is how many goroutines one turn serves. More would starve a peer that has
// only one, and fewer would let the others overtake the last of a crowd more often.
const mostSharers = 6

// purpose is why a goroutine wants the lock.
type purpose int

const (
	callerLocks purpose = iota // Queue.Lock
	waitLocks                  // a wait, to queue itself or to return with the lock
	wakeLocks                  // a call that has no context, and cannot wait long
)

// spinlock is a queue's lock behind its doors. Calls that cannot wait long have their own.
type spinlock struct {
	ticketLock
	entries     *sleep.Entries
	front, side door
}

// lockBriefly takes the lock for a call that may wait no longer than patience.
func (l *spinlock) lockBriefly(patience time.Duration) bool {
	return l.barge(l.OwnHold()) || l.acquire(sleep.Until(context.Background()).Within(patience), l.OwnHold(), wakeLocks) == nil
}

// acquire takes the lock: at once, by contending for it, or with a ticket.
func (l *spinlock) acquire(b sleep.Bound, hold layout.Hold, p purpose) (err error) {
	h := l.Head
	// Hungry may have outlasted the last ticket, and a free lock must not cost a new one.
	if h.Hungry.Load() != layout.No && !l.ticketsWait() && l.overtake(h.Next.Load(), hold) {
		return nil
	}
	if !l.barge(hold) && !l.pace.Contend(b, func() bool { return l.barge(hold) }) {
		err = l.queueUp(b, hold, p)
	}
	// The release may have come only after the cancellation.
	if err == nil && p == callerLocks && errors.Is(b.Ctx.Err(), context.Canceled) {
		l.Release()
		return context.Canceled
	}
	// Those ahead may be absent, and must not make a deadline pass beside a free lock.
	if errors.Is(err, context.DeadlineExceeded) && (p != callerLocks && l.Take(hold) || l.try(h.Next.Load(), hold)) {
		return nil
	}
	return err
}

func (l *spinlock) queueUp(b sleep.Bound, hold layout.Hold, p purpose) (err error) {
	d := &l.front
	if clock.Bubbled() { // it could neither share a channel nor time out on one
		d = new(door)
	} else if p == wakeLocks {
		d = &l.side
	}
	d.arrive()
	var own *sleep.Sleeper
	if p == callerLocks {
		own = l.newLockWaiter() // already now, so that an observer sees it wait
	}
	if err := b.Receive(d.key); err != nil { // Close ends the wait of whoever is inside
		l.entries.Put(own)
		d.depart(l, p, false)
		return err
	}
	locked := false
	defer func() { d.depart(l, p, locked); d.key <- struct{}{} }()
	if !d.occupy(l, own) {
		return l.pollFor(b, hold)
	}
	err = d.place.awaitTurn(b, hold)
	locked = err == nil
	return err
}

func (d *door) arrive() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.callers++; d.key == nil {
		d.key = make(chan struct{}, 1)
		d.key <- struct{}{}
	}
}

// occupy sees that the peer has a place, for a caller that may have an entry of its own. It returns false if there is no room for one.
func (d *door) occupy(l *spinlock, own *sleep.Sleeper) bool {
	if d.place.Sleeper != nil {
		if own != nil {
			d.place.Since.Put(own.Since.Load())
			l.entries.Put(own)
		}
		return true
	}
	if own == nil {
		own = l.newLockWaiter()
	}
	if own != nil {
		d.place.join(&l.ticketLock, own)
	}
	return own != nil
}

// depart leaves the place to the next caller, or gives it up if there is none.
func (d *door) depart(l *spinlock, p purpose, locked bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.callers--; d.callers == 0 && d.place.Sleeper != nil {
		d.place.member.Leave()
		d.place.endTurn(locked)
		l.entries.Put(d.place.Sleeper)
		d.place, d.sharers, d.elders = place{}, 0, 0
	} else if locked {
		d.handOn(p)
	}
}

// handOn is for a caller that has got the lock. A ticket serves only those who were waiting when it was taken.
func (d *door) handOn(p purpose) {
	if d.elders--; d.elders <= 0 {
		d.elders = d.callers
		d.place.member.Renew()
	}
	d.place.member.Answer(sleep.Crowd())
	h := d.place.lock.Head
	if d.sharers--; d.sharers <= 0 || p != callerLocks {
		d.sharers = min(d.callers, mostSharers)
		d.place.endTurn(true)
		d.place.hold(h.Next.Add(1) - 1)
	} else if d.place.mine.Ahead(h.Serving.Load()) <= 0 { // the next goroutine has the same turn
		h.Hungry.Store(layout.No)
	}
}

// newLockWaiter returns nil if the segment has no room for another entry.
func (l *spinlock) newLockWaiter() *sleep.Sleeper {
	w, err := l.entries.Get(layout.WatchExits|layout.Aloof, layout.AwaitsTurn, l.At)
	l.ReportUnlessFull(err)
	return w
}

// pollFor keeps the lock usable in a segment that is too full to sleep in.
func (l *spinlock) pollFor(b sleep.Bound, hold layout.Hold) error {
	for mine := l.Head.Next.Load(); ; clock.Sleep(moment) {
		if l.try(mine, hold) {
			return nil
		}
		if err := b.Err(l.Peer); err != nil {
			return err
		}
	}
}
