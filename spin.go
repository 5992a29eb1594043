package waitq

import (
	"context"
	"errors"
	"runtime"
	"time"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/roll"
)

// This file is the ticket spinlock of a queue's head.
//
// A textbook ticket lock hands each turn to one process, and stalls while that one is off the CPU,
// stopped or dead. Here a ticket gives only order. Possession is a compare-and-swap on Head.Owner,
// which a running peer may win out of turn, and a turn that nobody claims is skipped:
//
//   - A newcomer spins briefly, then takes a ticket and sleeps until its turn.
//   - The ticket holder whose turn has come sets Hungry if it finds the lock busy. That sends newcomers
//     to take tickets, so the next release is its own. If it is slow to run, package burst does so for it.
//   - One that is further back sleeps for a moment for each ticket ahead of it. If Serving is the same by
//     then and the lock is free, it asks package roll who is ahead. It skips those who have left or are absent.
//     One that is only late keeps its turn, and is overtaken a few times at most.
//   - If the lock is held instead, it sleeps until the release, so a long hold costs no CPU.
//   - One that was skipped, and comes back to a busy lock, turns Serving back by one and takes that turn.
//     So two holders can share a ticket, which costs only order.

const (
	// moment is how long a turn may go unclaimed before those behind look into it.
	moment = time.Millisecond
	// farthest bounds the wait of a ticket holder, in moments.
	farthest = 64

	// tryPatience is how long TryLock waits for a lock that no caller has.
	tryPatience = 40 * time.Millisecond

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
	// Hungry may have outlasted the last ticket, and a free lock must not cost a new one.
	if q.head.Hungry.Load() != layout.No && !q.ticketsWait() && q.overtake(q.lastTicket(), hold) {
		return nil
	}
	if q.barge(hold) || q.spinFor(func() bool { return q.barge(hold) }) {
		return nil
	}
	err := q.queueUp(b, hold, p)
	// The release may have come only after the cancellation.
	if err == nil && p == callerLocks && errors.Is(b.ctx.Err(), context.Canceled) {
		q.release()
		return context.Canceled
	}
	if !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	// Those ahead may be absent, and must not make a deadline pass beside a free lock.
	if p != callerLocks && q.take(hold) || q.try(q.lastTicket(), hold) {
		return nil
	}
	return err
}

// try makes one attempt at the lock from the place of a ticket.
func (q *Queue) try(mine ticket, hold layout.Hold) bool {
	if locked := q.barge(hold); locked || !q.seg.Gone(q.Holder()) {
		return locked
	}
	_, standing := q.miss(mine)
	return standing != roll.Awaited && q.overtake(mine, hold)
}

// tryBriefly is try for TryLock, which fails at once only if a caller has the lock. If that is being kept
// for somebody, or a wait, a wake or a retirer has it for a moment, this sees for a while what becomes of it.
func (q *Queue) tryBriefly() bool {
	const wakeUp = 100 * time.Microsecond
	for start := clock.Never; ; {
		if q.try(q.lastTicket(), q.userHold) {
			return true
		}
		if hold := q.head.Owner.Load(); hold&layout.UserHold != 0 && q.mem.Header.Alive(hold.Peer()) {
			return false
		}
		now := clock.Now()
		switch start = min(start, now); {
		case now.Sub(start) >= tryPatience:
			return false
		case now.Sub(start) < wakeUp:
			runtime.Gosched()
		default:
			clock.Sleep(wakeUp)
		}
	}
}

// lastTicket returns one that is behind all that have been given out.
func (q *Queue) lastTicket() ticket { return ticket(q.head.Next.Load()) }

// eachAhead visits the listed ticket holders that come before mine, until visit returns false.
func (q *Queue) eachAhead(mine ticket, visit func(*layout.Listing, ticket) bool) {
	q.report(roll.Call(q.mem, q.at, func(l *layout.Listing, e arena.Entry) bool {
		theirs := ticket(e.Order.Load())
		return mine.ahead(theirs) <= 0 || visit(l, theirs)
	}))
}

// miss is for one that has found the lock free. It returns the first ticket, up to
// mine, that must not be skipped, and the strictest standing of those ahead.
func (q *Queue) miss(mine ticket) (first ticket, strictest roll.Standing) {
	first, serving := mine, ticket(q.head.Serving.Load())
	q.eachAhead(mine, func(l *layout.Listing, theirs ticket) bool {
		standing := roll.Miss(l)
		if standing != roll.Absent && first.ahead(theirs) > 0 {
			first = theirs
		}
		strictest = max(strictest, standing)
		return strictest != roll.Awaited || first.ahead(serving) > 0
	})
	return first, strictest
}

func (q *Queue) allAbsent(mine ticket) bool {
	_, standing := q.miss(mine)
	return standing == roll.Absent
}

// overtake takes the lock ahead of holders that are late, and lets a burst of short holds follow.
func (q *Queue) overtake(mine ticket, hold layout.Hold) bool {
	if !q.take(hold) {
		return false
	}
	q.eachAhead(mine, func(l *layout.Listing, _ ticket) bool { roll.Overtake(l); return true })
	q.head.Hungry.Store(layout.No)
	killpoint.At("ticket/overtook")
	return true
}

// place is a peer's place in the line for a lock.
type place struct {
	*waiter             // nil if it has none
	member  roll.Member // not Listed if the segment had no room
	mine    ticket
	nap     nap // the one that all the sleeps of a call share
}

// join takes a place for w. It is listed first, and for now as the front, so that nobody can skip the ticket that it gets.
func (p *place) join(w *waiter) {
	q := w.queue
	w.Order.Put(uint64(q.head.Serving.Load()))
	member, err := roll.Join(q.mem, q.at, q.self, w.Ref)
	q.reportUnlessFull(err)
	*p = place{waiter: w, member: member}
	p.hold(ticket(q.head.Next.Add(1) - 1))
}

// keepTurn is for one that has got the lock, and leaves the same ticket to another goroutine.
func (p *place) keepTurn() {
	if h := p.queue.head; p.mine.ahead(ticket(h.Serving.Load())) <= 0 {
		h.Hungry.Store(layout.No)
	}
}

// requeue is for one that has got the lock, and goes to the back on behalf of another goroutine.
func (p *place) requeue() {
	p.endTurn(true)
	p.hold(ticket(p.queue.head.Next.Add(1) - 1))
}

// leave gives up the place, with the lock or without it.
func (p *place) leave(locked bool) {
	p.member.Leave()
	p.endTurn(locked)
	p.discard()
	*p = place{}
}

// hold records the ticket that has just been taken.
func (p *place) hold(mine ticket) {
	killpoint.At("ticket/taken")
	p.mine = mine
	p.Order.Store(uint64(mine))
}

func (p *place) awaitTurn(b bound, hold layout.Hold) error {
	q, h := p.queue, p.queue.head
	p.nap = nap{limit: q.seg.pace.nap, habit: &q.pacer.lockNap}
	defer p.nap.end(true)

	// A Lock that had to queue lets the burst of the turn before it finish.
	polite := p.mine.ahead(ticket(h.Serving.Load())) > 0 && hold == q.userHold
	for {
		p.State.Clear(layout.Poked)
		if err := b.err(q.seg); err != nil {
			return err
		}
		serving := ticket(h.Serving.Load())
		if p.mine.ahead(serving) > 0 {
			if p.moveUp(b, serving) && q.overtake(p.mine, hold) {
				return nil
			}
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
		if p.mine == serving {
			p.awaitRelease(b, frontBit, layout.CallNext)
			continue
		}
		// It was skipped. Without a turn it would lose every release to a newcomer that is awake, and
		// at the back it could be skipped again and again. So it pushes in at the front.
		if next := h.Next.Load(); ticket(next).ahead(serving) < 0 {
			h.Next.CompareAndSwap(next, uint32(serving)) // a skip from a ticket half the circle old has overshot
		}
		if h.Serving.CompareAndSwap(uint32(serving), uint32(serving-1)) {
			p.hold(serving - 1)
		}
	}
}

// moveUp waits behind serving's turn, and skips it if nobody is coming to claim it. It
// may return early. It says whether the caller may overtake, because those ahead are late.
func (p *place) moveUp(b bound, serving ticket) (overtake bool) {
	q, bit, ahead := p.queue, p.mine.bit(), p.mine.ahead(serving)
	began, wasFree := clock.Now(), q.available()
	over := p.awaitServing(b.within(moment*time.Duration(min(ahead, farthest))), bit, serving)
	free := q.available()
	if !over && free && !wasFree { // perhaps only just, and the turn is owed a whole moment
		over = p.awaitServing(b.within(moment), bit, serving)
		free = q.available()
	}
	switch {
	case over:
	case free:
		first, standing := q.miss(p.mine)
		if first.ahead(serving) <= 0 {
			return standing == roll.Late && b.err(q.seg) == nil
		}
		// If b has ended before a moment was up, it skips a share, or short deadlines would never clear a line.
		share := 1 + ahead*int(min(clock.Now().Sub(began), moment))/int(moment)
		if q.head.Serving.CompareAndSwap(uint32(serving), uint32(serving)+uint32(min(share, first.ahead(serving)))) {
			killpoint.At("ticket/skipped")
			q.mem.Header.Count(layout.EventSkip)
		}
	case b.err(q.seg) == nil:
		q.head.Hungry.Store(layout.Yes)
		p.awaitRelease(b, bit, layout.CallAll)
	}
	return false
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

func (q *Queue) ticketsWait() bool {
	return q.lastTicket().ahead(ticket(q.head.Serving.Load())) > 0
}

// endTurn gives up a ticket, with the lock or without it, and sees that the next holder is called.
func (p *place) endTurn(locked bool) {
	q, h, mine := p.queue, p.queue.head, p.mine
	// One that gives up must not end the hunger of one who is coming, or of a holder that is being overtaken (package burst).
	if front := mine.ahead(ticket(h.Serving.Load())) <= 0; front && locked || q.available() && (front || q.allAbsent(mine)) {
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
		q.callFront()
	}
}
