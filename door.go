package waitq

import (
	"sync"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
)

// This file lets any number of a peer's goroutines wait for a lock with one ticket (spin.go) and one thread.

// door admits one goroutine at a time, oldest first, to the peer's place in the line. The place is
// kept while any wait at the door: the next may not run for a long time, and must not lose by that.
type door struct {
	mu      sync.Mutex
	callers int           // inside or waiting
	inside  chan struct{} // a semaphore
	sharers int           // how many more may use the place's ticket
	elders  int           // how many more must be served before the place may be overtaken afresh

	place place // belongs to whoever is inside, or else to the last caller to go
}

// mostSharers is how many goroutines one turn serves. More would starve a peer that has
// only one, and fewer would let the others overtake the last of a crowd more often.
const mostSharers = 6

// lockLine is a queue's doors. Calls that cannot wait long have their own.
type lockLine struct{ front, side door }

func (l *lockLine) door(p purpose) *door {
	switch {
	case clock.Bubbled(): // it could neither share a channel nor time out on one
		return new(door)
	case p == wakeLocks:
		return &l.side
	}
	return &l.front
}

func (q *Queue) queueUp(b bound, hold layout.Hold, p purpose) (err error) {
	d := q.line.door(p)
	d.arrive()
	var own *waiter
	if p == callerLocks {
		own = q.newLockWaiter() // already now, so that an observer sees it wait
	}
	if err := b.enter(d.inside); err != nil {
		own.discard()
		d.depart(p, false)
		return err
	}
	locked := false
	defer func() { d.depart(p, locked); <-d.inside }()
	if !d.occupy(q, own) {
		return q.pollFor(b, hold)
	}
	err = d.place.awaitTurn(b, hold)
	locked = err == nil
	return err
}

func (d *door) arrive() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.callers++; d.inside == nil {
		d.inside = make(chan struct{}, 1)
	}
}

// occupy sees that the peer has a place, for a caller that may have an entry of its own. It returns false if there is no room for one.
func (d *door) occupy(q *Queue, own *waiter) bool {
	if d.place.waiter != nil {
		if own != nil {
			d.place.Since.Put(own.Since.Load())
			own.discard()
		}
		return true
	}
	if own == nil {
		own = q.newLockWaiter()
	}
	if own != nil {
		d.place.join(own)
	}
	return own != nil
}

// depart leaves the place to the next caller, or gives it up if there is none.
func (d *door) depart(p purpose, locked bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.callers--; d.callers == 0 && d.place.waiter != nil {
		d.place.leave(locked)
		d.sharers, d.elders = 0, 0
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
	d.place.member.Answer(crowd())
	if d.sharers--; d.sharers > 0 && p == callerLocks {
		d.place.keepTurn()
	} else {
		d.sharers = min(d.callers, mostSharers)
		d.place.requeue()
	}
}

// newLockWaiter returns nil if the segment has no room for another entry.
func (q *Queue) newLockWaiter() *waiter {
	w, err := q.seg.pool.get()
	if err != nil {
		q.reportUnlessFull(err)
		return nil
	}
	w.begin(q, waitConfig{traits: layout.WatchExits}, q.at)
	return w
}

// pollFor keeps the lock usable in a segment that is too full to sleep in.
func (q *Queue) pollFor(b bound, hold layout.Hold) error {
	for mine := q.lastTicket(); ; clock.Sleep(moment) {
		if q.try(mine, hold) {
			return nil
		}
		if err := b.err(q.seg); err != nil {
			return err
		}
	}
}
