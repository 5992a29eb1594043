package waitq

import (
	"sync/atomic"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/roll"
)

// This file is how the holder of a ticket (spin.go) sleeps, and how it is called.

// awaitRelease sleeps while the lock's present holder has it, having asked its release for call. It may return early.
func (p *place) awaitRelease(b bound, bit futexBits, call layout.Attention) {
	q, h := p.queue, p.queue.head
	thread := lockThreads.claim(p.waiter)
	defer thread.vacate()
	holder := h.Owner.Load().Peer()
	switch {
	case thread != nil:
	case p.member.Listed() && q.mem.Header.Indexed(holder):
		call = layout.CallListed
	default:
		call = layout.CallParked
	}
	// Turn is read before the request, so whoever answers that changes Turn after this reading.
	turn := h.Turn.Load()
	h.Attention.Set(call)
	killpoint.At("ticket/asked")
	unanswered := func() bool {
		return h.Owner.Load().Peer() == holder && q.mem.Header.Alive(holder) && h.Turn.Load() == turn && !p.State.Load().Roused()
	}
	if unanswered() && fence.Heavy(&h.Light) && unanswered() {
		p.sleepOnTurn(b.within(fence.Settle), thread, turn, bit)
	}
	if unanswered() {
		p.sleepOnTurn(b, thread, turn, bit)
	}
}

// awaitServing sleeps until Head.Serving changes, and says whether that came before the end of b. It never
// returns early: its caller would count the moments afresh, and frequent pokes would put off a skip for ever.
func (p *place) awaitServing(b bound, bit futexBits, serving ticket) (over bool) {
	h := p.queue.head
	thread := lockThreads.claim(p.waiter)
	defer thread.vacate()
	if thread == nil && !p.queue.parksFrom(p.mine) {
		h.Parked.Store(uint32(p.mine))
	}
	for {
		p.State.Clear(layout.Poked)
		turn := h.Turn.Load()
		if over = ticket(h.Serving.Load()) != serving; over || b.err(p.view.seg) != nil {
			return over
		}
		p.sleepOnTurn(b, thread, turn, bit)
	}
}

// sleepOnTurn sleeps while Head.Turn holds turn or, without a thread, parks.
func (p *place) sleepOnTurn(b bound, thread *threadSlot, turn uint32, bit futexBits) {
	p.member.Answer(crowd())
	if thread == nil {
		p.nap.end(false)
		park(b, []*waiter{p.waiter})
		return
	}
	word := &p.queue.head.Turn
	p.nap.prepare()
	defer p.endSleep(p.beginSleep(b.ctx, word, bit))
	if _, ok := p.lieDown(layout.OnTurn); !ok {
		return
	}
	// Signals interrupt the sleep, and are no reason to ask for a call again.
	for word.Load() == turn && b.err(p.view.seg) == nil {
		killpoint.At("ticket/asleep")
		_ = futexWait(word, turn, bit, p.nap.timeout(b.wakeBy()))
	}
}

// callTicketHolders wakes those who asked to hear of a release.
func (l *list) callTicketHolders() {
	const calls = layout.CallNext | layout.CallAll | layout.CallParked | layout.CallListed
	h := l.head
	if h.Attention.Load()&calls == 0 {
		return
	}
	asked := h.Attention.Clear(calls)
	killpoint.At("ticket/called")
	if asked&layout.CallAll != 0 {
		callTurn(&h.Turn, anySleeper)
		l.callParkedFront()
	} else if asked&layout.CallNext != 0 {
		l.callFront()
	}
	if asked&(layout.CallParked|layout.CallListed) != 0 {
		l.callParked(asked&layout.CallParked == 0)
	}
}

// callFront wakes whoever has the turn.
func (l *list) callFront() {
	callTurn(&l.head.Turn, frontBit|ticket(l.head.Serving.Load()).bit())
	l.callParkedFront()
}

// parksFrom says whether t, or a ticket behind it, may be parked until its turn.
// Such a one also keeps its own time, so a wrong answer costs only some moments.
func (l *list) parksFrom(t ticket) bool {
	parked := ticket(l.head.Parked.Load())
	return parked.ahead(t) >= 0 && ticket(l.head.Next.Load()).ahead(parked) > 0
}

func (l *list) callParkedFront() {
	serving := ticket(l.head.Serving.Load())
	if !l.parksFrom(serving) {
		return
	}
	r := rousal{view: l.view, count: 1}
	l.report(roll.Call(l.mem, l.at, func(_ *layout.Listing, e arena.Entry) bool {
		front := ticket(e.Order.Load()) == serving
		if front && e.State.Load()&layout.Bed != layout.OnTurn {
			r.poke(e)
		}
		return !front
	}))
	r.flush()
}

// callParked pokes the ticket holders that do not sleep on Head.Turn. Unless all are listed, that takes a search.
func (l *list) callParked(listed bool) {
	r := rousal{view: l.view, count: 1}
	poke := func(e arena.Entry) {
		if e.LockOf.Load() == l.at && e.State.Load()&layout.Bed != layout.OnTurn {
			r.poke(e)
		}
	}
	if listed {
		l.report(roll.Call(l.mem, l.at, func(_ *layout.Listing, e arena.Entry) bool { poke(e); return true }))
	} else {
		l.report(arena.InUse(l.mem, poke))
	}
	r.flush()
}

func callTurn(turn *atomic.Uint32, bits futexBits) {
	turn.Add(1)
	killpoint.At("ticket/turned")
	wakeBits(turn, bits)
}
