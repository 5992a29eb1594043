package waitq

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

// This file is the ticket spinlock of a queue's head.
//
// A textbook ticket lock hands each turn to one process, and stalls while that one is off the CPU,
// stopped or dead. Here a ticket gives only order. Possession is a compare-and-swap on Head.Owner,
// which a running peer may win out of turn, and a turn that nobody claims is skipped:
//
//   - A newcomer spins briefly, then takes a ticket and sleeps until its turn.
//   - The ticket holder whose turn has come sets Hungry if it finds the lock busy. That sends
//     newcomers to take tickets, so the next release is its own.
//   - One that is further back sleeps for a moment for each ticket ahead of it. If Serving is
//     the same by then and the lock is free, those ahead are absent, and it skips them.
//   - If the lock is held instead, it sleeps until the release, so a long hold costs no CPU.
//   - One that was skipped, and comes back to a busy lock, turns Serving back by one and takes that turn.
//     So two holders can share a ticket, which costs only order.

const (
	// moment is how long a turn may go unclaimed.
	moment = time.Millisecond
	// farthest bounds the wait of a ticket holder, in moments.
	farthest = 64

	// burst is how many times a peer may take the lock out of turn while
	// tickets wait. A turn costs a wake-up, so it should be worth one.
	burst = 1 << 15

	// frontBit is the futex bit of those whose turn has come or been skipped.
	frontBit futexBits = 1 << 31
)

// ticket is a place in the line for a queue's lock. It wraps round.
type ticket uint32

func (t ticket) bit() futexBits { return 1 << (t % 31) }

// ahead returns how many tickets come before t, when it is serving's turn.
func (t ticket) ahead(serving ticket) int { return int(int32(t - serving)) }

// purpose is why a goroutine wants the lock.
type purpose int

const (
	callerLocks purpose = iota // Queue.Lock
	waitLocks                  // a wait, to queue itself or to return with the lock
	wakeLocks                  // a call that has no context, and cannot wait long
)

// lockLine is where a peer's goroutines wait for their turn to take a ticket, so that a crowd of
// them needs one thread. Calls that cannot wait long have a door of their own.
type lockLine struct {
	once        sync.Once
	front, side chan struct{}
}

func (l *lockLine) door(p purpose) chan struct{} {
	l.once.Do(func() { l.front, l.side = make(chan struct{}, 1), make(chan struct{}, 1) })
	if p == wakeLocks {
		return l.side
	}
	return l.front
}

// lockBriefly takes the lock for a call that may wait no longer than patience.
func (q *Queue) lockBriefly(patience time.Duration) bool {
	return q.barge(q.ownHold()) ||
		q.lockSlow(bound{ctx: context.Background(), deadline: clock.Now().Add(patience)}, q.ownHold(), wakeLocks) == nil
}

// lockFor takes the lock on behalf of a wait.
func (q *Queue) lockFor(b bound, hold layout.Hold) error {
	if q.barge(hold) {
		return nil
	}
	return q.lockSlow(b, hold, waitLocks)
}

// barge tries for the lock without a ticket.
func (q *Queue) barge(hold layout.Hold) bool {
	return q.head.Hungry.Load() == layout.No && q.take(hold)
}

// spinFor tries again for about as long as a short hold lasts, backing off
// because each try takes the lock's cache line away from its holder.
func (q *Queue) spinFor(try func() bool) bool {
	for pauses := 4; pauses <= 256 && q.seg.pace.spin > 0; pauses *= 8 {
		for range pauses {
			asm.Pause()
		}
		if try() {
			return true
		}
	}
	return false
}

func (q *Queue) lockSlow(b bound, hold layout.Hold, p purpose) error {
	if q.barge(hold) || q.spinFor(func() bool { return q.barge(hold) }) {
		return nil
	}
	err := q.queueUp(b, hold, p)
	// Those ahead may be absent, and must not make a deadline pass beside a free lock.
	if errors.Is(err, context.DeadlineExceeded) && q.take(hold) {
		return nil
	}
	return err
}

func (q *Queue) queueUp(b bound, hold layout.Hold, p purpose) error {
	var w *waiter
	defer func() { w.discard() }()
	if p == callerLocks {
		w = q.newTicketHolder() // already now, so that an observer sees it wait
	}
	door := make(chan struct{}, 1)
	if !clock.Bubbled() {
		door = q.line.door(p)
	}
	if err := b.enter(door); err != nil {
		return err
	}
	defer func() { <-door }()
	if w == nil {
		w = q.newTicketHolder()
	}
	if w == nil {
		return q.pollFor(b, hold)
	}
	return q.awaitTurn(b, hold, w)
}

// newTicketHolder returns nil if the segment has no room for another entry.
func (q *Queue) newTicketHolder() *waiter {
	w, err := q.seg.pool.get()
	if err != nil {
		if !errors.Is(err, ErrNoSpace) {
			q.report(err)
		}
		return nil
	}
	w.begin(q, waitConfig{traits: layout.WatchExits}, q.at)
	return w
}

// pollFor keeps the lock usable in a segment that is too full to sleep in.
func (q *Queue) pollFor(b bound, hold layout.Hold) error {
	for !q.take(hold) {
		if err := b.err(q.seg); err != nil {
			return err
		}
		clock.Sleep(moment)
	}
	return nil
}

func (q *Queue) awaitTurn(b bound, hold layout.Hold, w *waiter) (err error) {
	h := q.head
	t := ticketHolder{w, nap{limit: q.seg.pace.nap, habit: &q.pacer.lockNap}}
	mine := t.hold(ticket(h.Next.Add(1) - 1))
	defer func() { q.endTurn(mine, err == nil) }()
	defer t.nap.end(true)

	// A Lock that had to queue lets the burst of the turn before it finish.
	polite := mine.ahead(ticket(h.Serving.Load())) > 0 && hold == q.userHold
	for {
		w.State.Clear(layout.Poked)
		if err := b.err(q.seg); err != nil {
			return err
		}
		serving := ticket(h.Serving.Load())
		if mine.ahead(serving) > 0 {
			t.moveUp(b, mine, serving)
			continue
		}
		if polite {
			q.awaitBurst(b)
			polite = false
		}
		if q.take(hold) {
			return nil
		}
		h.Hungry.Store(layout.Yes)
		killpoint.At("ticket/hungry")
		if q.spinFor(func() bool { return q.take(hold) }) {
			return nil
		}
		if mine == serving {
			t.awaitRelease(b, frontBit, layout.CallNext)
			continue
		}
		// It was skipped. Without a turn it would lose every release to a newcomer that is awake, and
		// at the back it could be skipped again and again. So it pushes in at the front.
		if next := h.Next.Load(); ticket(next).ahead(serving) < 0 {
			h.Next.CompareAndSwap(next, uint32(serving)) // a skip from a ticket half the circle old has overshot
		}
		if h.Serving.CompareAndSwap(uint32(serving), uint32(serving-1)) {
			mine = t.hold(serving - 1)
		}
	}
}

// hold records the ticket that w has just taken, and returns it.
func (w *ticketHolder) hold(mine ticket) ticket {
	killpoint.At("ticket/taken")
	w.Order.Store(uint64(mine))
	return mine
}

// moveUp waits behind serving's turn, and skips it if it goes unclaimed. It may return early.
func (w *ticketHolder) moveUp(b bound, mine, serving ticket) {
	q := w.queue
	ahead := mine.ahead(serving)
	began, wasFree := clock.Now(), q.available()
	over := w.awaitServing(b.within(moment*time.Duration(min(ahead, farthest))), mine.bit(), serving)
	free := q.available()
	if !over && free && !wasFree { // perhaps only just, and the turn is owed a whole moment
		over = w.awaitServing(b.within(moment), mine.bit(), serving)
		free = q.available()
	}
	switch {
	case over:
	case free:
		// If b has ended before a moment was up, it skips a share, or short deadlines would never clear a line.
		share := 1 + ahead*int(min(clock.Now().Sub(began), moment))/int(moment)
		if q.head.Serving.CompareAndSwap(uint32(serving), uint32(serving)+uint32(min(share, ahead))) {
			killpoint.At("ticket/skipped")
			q.mem.Header.Count(layout.EventSkip)
		}
	case b.err(q.seg) == nil:
		q.head.Hungry.Store(layout.Yes)
		w.awaitRelease(b, mine.bit(), layout.CallAll)
	}
}

// awaitBurst leaves the lock for a while to a peer that is taking it as fast as it can.
func (q *Queue) awaitBurst(b bound) {
	h := q.head
	for b = b.within(q.seg.pace.burst); h.Hungry.Load() == layout.No && b.err(q.seg) == nil; {
		changes, last := 0, h.Owner.Load()
		for i := 0; i < 24 && changes < 2; i++ {
			if asm.Pause(); h.Owner.Load() != last {
				changes, last = changes+1, h.Owner.Load()
			}
		}
		if changes < 2 {
			return
		}
		for range 512 {
			asm.Pause()
		}
	}
}

// endBurst makes the holder take a ticket next time, if any wait. The one whose
// turn it is cannot always say so itself: it may be waiting for the holder's CPU.
func (q *Queue) endBurst() {
	if q.inBurst.reset(); q.ticketsWait() {
		q.head.Hungry.Store(layout.Yes)
	}
}

func (q *Queue) ticketsWait() bool {
	return ticket(q.head.Next.Load()).ahead(ticket(q.head.Serving.Load())) > 0
}

// endTurn gives up a ticket, with the lock or without it, and sees that the next holder is called.
func (q *Queue) endTurn(mine ticket, locked bool) {
	h := q.head
	if locked {
		q.inBurst.reset()
	}
	// From further back, this would end the hunger of the front, which beside a free lock is absent or awake.
	if mine.ahead(ticket(h.Serving.Load())) <= 0 || q.available() {
		h.Hungry.Store(layout.No)
		killpoint.At("ticket/fed")
	}
	if !h.Serving.CompareAndSwap(uint32(mine), uint32(mine+1)) && mine.ahead(ticket(h.Serving.Load())) > 0 {
		// The last ticket can be handed back. Any other leaves a turn that will be skipped.
		h.Next.CompareAndSwap(uint32(mine+1), uint32(mine))
		killpoint.At("ticket/returned")
		return
	}
	killpoint.At("ticket/served")
	if q.ticketsWait() {
		h.Attention.Set(layout.CallNext)
		killpoint.At("ticket/passed")
	}
	if !locked {
		// The front must take the lock or, if that is held, set Hungry again. This is not
		// callTicketHolders: stopped with the others' requests in hand, this peer would block them.
		callTurn(&h.Turn, frontBit|ticket(h.Serving.Load()).bit())
	}
}
