package waitq

import (
	"time"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/roll"
	"github.com/waitq/waitq/internal/sleep"
	"github.com/waitq/waitq/internal/waitlist"
	"github.com/waitq/waitq/internal/watch"
)

// This file is the ticket spinlock of a queue's head.
//
// A textbook ticket lock hands each turn to one process, and stalls while that one is off the CPU,
// stopped or dead. Here a ticket gives only order. Possession is a compare-and-swap on Head.Owner,
// which a running peer may win out of turn, and a turn that nobody claims is skipped:
//
//   - A newcomer spins briefly, then takes a ticket and sleeps, as any waiter does, until it is called to its turn.
//   - The ticket holder whose turn has come sets Hungry if it finds the lock busy. That sends newcomers
//     to take tickets, so the next release is its own. If it is slow to run, package burst does so for it.
//   - One that is further back sleeps for a moment for each ticket ahead of it, and for longer while all is well. If Serving is
//     the same by then and the lock is free, it asks package roll who is ahead. It skips those who have left or are absent.
//     One that is only late keeps its turn, and is overtaken a few times at most.
//   - If the lock is held instead, it sleeps until the release, so a long hold costs no CPU.
//   - One that was skipped, and comes back to a busy lock, turns Serving back by one and takes that turn.
//     So two holders can share a ticket, which costs only order.

const (
	// moment is how long a turn may go unclaimed before those behind look into it.
	moment = time.Millisecond
	// A holder sleeps for a moment for each ticket ahead, up to farthest, or for more at rest. Earlier
	// releases may not end a rest, so the longest is short of roll.Grace.
	farthest, rest, longestRest = 64, 16, 192

	// tryPatience is how long TryLock waits for a lock that no caller has.
	tryPatience = 40 * time.Millisecond
)

// ticketLock is one peer's side of a queue's lock.
type ticketLock struct {
	waitlist.List
	pace    sleep.Pace
	watcher *watch.Watcher
}

// barge tries for the lock without a ticket.
func (l *ticketLock) barge(hold layout.Hold) bool {
	return l.Head.Hungry.Load() == layout.No && l.Take(hold)
}

// try makes one attempt at the lock from the place of a ticket.
func (l *ticketLock) try(mine layout.Ticket, hold layout.Hold) bool {
	if locked := l.barge(hold); locked || !l.watcher.Gone(l.Head.Owner.Load().Peer()) {
		return locked
	}
	_, standing := l.miss(mine)
	return standing != roll.Awaited && l.overtake(mine, hold)
}

// tryBriefly is try for TryLock, which fails at once only if a caller has the lock. If that is being kept
// for somebody, or a wait, a wake or a retirer has it for a moment, this sees for a while what becomes of it.
func (l *ticketLock) tryBriefly(hold layout.Hold) (locked bool) {
	sleep.Poll(tryPatience, func() bool {
		locked = l.try(l.Head.Next.Load(), hold)
		owner := l.Head.Owner.Load()
		return locked || owner&layout.UserHold != 0 && l.Mem.Header.Alive(owner.Peer())
	})
	return locked
}

func (l *ticketLock) ticketsWait() bool { return l.Head.Next.Load().Ahead(l.Head.Serving.Load()) > 0 }

// eachAhead visits the listed ticket holders that come before mine, until visit returns false.
func (l *ticketLock) eachAhead(mine layout.Ticket, visit func(*layout.Listing, arena.Entry) bool) {
	l.BeginVisit()
	defer l.EndVisit()
	l.Report(roll.Call(l.Mem, l.At, func(listing *layout.Listing, e arena.Entry) bool {
		return mine.Ahead(e.Ticket()) <= 0 || visit(listing, e)
	}))
}

// miss is for one that has found the lock free. It returns the first ticket, up to
// mine, that must not be skipped, and the strictest standing of those ahead.
func (l *ticketLock) miss(mine layout.Ticket) (first layout.Ticket, strictest roll.Standing) {
	first, serving, r := mine, l.Head.Serving.Load(), sleep.Rousal{View: l.View}
	l.eachAhead(mine, func(listing *layout.Listing, e arena.Entry) bool {
		standing := roll.Miss(listing)
		if e.Key.Load() == layout.AwaitsAtRest { // or it would be taken for late
			r.Poke(e)
		}
		if theirs := e.Ticket(); standing != roll.Absent && first.Ahead(theirs) > 0 {
			first = theirs
		}
		strictest = max(strictest, standing)
		return strictest != roll.Awaited || first.Ahead(serving) > 0
	})
	r.Flush()
	return first, strictest
}

// overtake takes the lock ahead of holders that are late, and lets a burst of short holds follow.
func (l *ticketLock) overtake(mine layout.Ticket, hold layout.Hold) bool {
	if !l.Take(hold) {
		return false
	}
	l.eachAhead(mine, func(listing *layout.Listing, _ arena.Entry) bool { roll.Overtake(listing); return true })
	l.Head.Hungry.Store(layout.No)
	killpoint.At("ticket/overtook")
	return true
}

// place is a peer's place in the line for a lock.
type place struct {
	*sleep.Sleeper // nil if it has none
	lock           *ticketLock
	member         roll.Member // not Listed if the segment had no room
	mine           layout.Ticket
	settled        bool // it has looked once, and found the line moving or the lock held
}

// join takes a place for w. It is listed first, and for now as the front, so that nobody can skip the ticket that it gets.
func (p *place) join(l *ticketLock, w *sleep.Sleeper) {
	w.Order.Put(uint64(l.Head.Serving.Load()))
	l.BeginVisit()
	member, err := roll.Join(l.Mem, l.Heap, l.At, l.Self, w.Ref)
	l.EndVisit()
	l.ReportUnlessFull(err)
	*p = place{Sleeper: w, lock: l, member: member}
	p.hold(l.Head.Next.Add(1) - 1)
}

// hold records the ticket that has just been taken.
func (p *place) hold(mine layout.Ticket) {
	killpoint.At("ticket/taken")
	p.mine, p.settled = mine, false
	p.Order.Store(uint64(mine))
}

func (p *place) awaitTurn(b sleep.Bound, hold layout.Hold) error {
	l, h := p.lock, p.lock.Head
	take := func() bool { return l.Take(hold) }
	for {
		p.State.Clear(layout.Poked)
		if err := b.Err(l.Peer); err != nil {
			return err
		}
		serving := h.Serving.Load()
		if p.mine.Ahead(serving) > 0 {
			if p.moveUp(b, serving) && l.overtake(p.mine, hold) {
				return nil
			}
			continue
		}
		if take() {
			return nil
		}
		if p.member.Answer(sleep.Crowd()); l.pace.InLine(b, true, take) {
			return nil
		}
		h.Hungry.Store(layout.Yes)
		killpoint.At("ticket/hungry")
		if p.mine == serving {
			p.awaitRelease(b)
			continue
		}
		// It was skipped. Without a turn it would lose every release to a newcomer that is awake, and
		// at the back it could be skipped again and again. So it pushes in at the front.
		if next := h.Next.Load(); next.Ahead(serving) < 0 {
			h.Next.CompareAndSwap(next, serving) // a skip from a ticket half the circle old has overshot
		}
		if h.Serving.CompareAndSwap(serving, serving-1) {
			p.hold(serving - 1)
		}
	}
}

// moveUp waits behind serving's turn, and skips it if nobody is coming to claim it. It
// may return early. It says whether the caller may overtake, because those ahead are late.
func (p *place) moveUp(b sleep.Bound, serving layout.Ticket) (overtake bool) {
	l, ahead, began := p.lock, p.mine.Ahead(serving), clock.Now()
	if !p.settled && l.pace.InLine(b, false, func() bool { return l.Head.Serving.Load() != serving }) {
		return false
	}
	if p.settled {
		l.Head.Attention.Set(layout.CallNext) // before the look at the lock, for its release to end a rest
	}
	wasFree, moments, awaits := l.Available(), min(ahead, farthest), layout.AwaitsTurn
	if p.settled && !wasFree && p.member.Listed() && l.Mem.Header.Indexed(l.Head.Owner.Load().Peer()) {
		moments, awaits = min(rest*moments, longestRest), layout.AwaitsAtRest
	}
	p.settled = true
	over := p.awaitServing(b.Within(moment*time.Duration(moments)), awaits, serving)
	free := l.Available()
	if !over && free && !wasFree { // perhaps only just, and the turn is owed a whole moment
		over = p.awaitServing(b.Within(moment), layout.AwaitsTurn, serving)
		free = l.Available()
	}
	switch {
	case over:
	case free:
		p.settled = false
		first, standing := l.miss(p.mine)
		if first.Ahead(serving) <= 0 {
			return standing == roll.Late && b.Err(l.Peer) == nil
		}
		// If b has ended before a moment was up, it skips a share, or short deadlines would never clear a line.
		share := 1 + ahead*int(min(clock.Now().Sub(began), moment))/int(moment)
		if l.Head.Serving.CompareAndSwap(serving, serving+layout.Ticket(min(share, first.Ahead(serving)))) {
			killpoint.At("ticket/skipped")
			l.Mem.Header.Count(layout.EventSkip)
		}
	case b.Err(l.Peer) == nil:
		l.Head.Hungry.Store(layout.Yes)
		p.awaitRelease(b)
	}
	return false
}

// awaitServing sleeps until Head.Serving changes, and says whether that came before the end of b. Only a rest ends
// at a poke. Otherwise its caller would count the moments afresh, and frequent pokes would put off a skip for ever.
func (p *place) awaitServing(b sleep.Bound, awaits layout.Awaits, serving layout.Ticket) (over bool) {
	p.lock.Head.Parked.Put(p.lock.Head.Next.Load() - 1) // or an earlier release would not call it
	for p.Key.Store(awaits); ; p.sleep(b) {
		if p.State.Clear(layout.Poked) != 0 && awaits == layout.AwaitsAtRest {
			p.settled = false
			return true
		}
		if over = p.lock.Head.Serving.Load() != serving; over || b.Err(p.lock.Peer) != nil {
			return over
		}
	}
}

// awaitRelease sleeps while the lock's present holder has it, having asked its release for a call. It may return early.
// This is the right-hand side of the handshake at [waitlist.List.Release].
func (p *place) awaitRelease(b sleep.Bound) {
	h, header := p.lock.Head, p.lock.Mem.Header
	holder, call := h.Owner.Load().Peer(), layout.CallListed
	if !p.member.Listed() || header.Alive(holder) && !header.Indexed(holder) {
		call = layout.CallParked
	}
	p.Key.Store(layout.AwaitsRelease)
	h.Attention.Set(call)
	killpoint.At("ticket/asked")
	unanswered := func() bool {
		return h.Owner.Load().Peer() == holder && header.Alive(holder) && !p.State.Load().Roused()
	}
	if unanswered() && fence.Heavy(&h.Light) && unanswered() {
		p.sleep(b.Within(fence.Settle))
	}
	if unanswered() {
		p.sleep(b)
	}
}

func (p *place) sleep(b sleep.Bound) {
	p.member.Answer(sleep.Crowd())
	schedule(b, &p.lock.pace, 0, nil, p.Sleeper)
}

// endTurn gives up a ticket, with the lock or without it, and sees that the next holder is called.
func (p *place) endTurn(locked bool) {
	l, h, mine := p.lock, p.lock.Head, p.mine
	// One that gives up must not end the hunger of one who is coming, or of a holder that is being overtaken (package burst).
	allAbsent := func() bool { _, standing := l.miss(mine); return standing == roll.Absent }
	if front := mine.Ahead(h.Serving.Load()) <= 0; front && locked || l.Available() && (front || allAbsent()) {
		h.Hungry.Store(layout.No)
		killpoint.At("ticket/fed")
	}
	if !h.Serving.CompareAndSwap(mine, mine+1) && mine.Ahead(h.Serving.Load()) > 0 {
		// The last ticket can be handed back. Any other leaves a turn that will be skipped.
		h.Next.CompareAndSwap(mine+1, mine)
		killpoint.At("ticket/returned")
		if !locked && l.Available() { // the release may have called this holder, as the foremost
			l.Call(layout.CallNext)
		}
		return
	}
	killpoint.At("ticket/served")
	if l.ticketsWait() {
		h.Attention.Set(layout.CallNext)
		killpoint.At("ticket/passed")
	}
	if !locked {
		// The front must take the lock or, if that is held, set Hungry again. This takes no
		// request out of Attention: stopped with the others' in hand, this peer would block them.
		l.Call(layout.CallNext)
	}
}
