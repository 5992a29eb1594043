package waitq

import (
	"sync/atomic"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

// This file is how the holder of a ticket (spin.go) sleeps, and how it is called.

// ticketHolder is a waiter for the lock, with the one nap that all its sleeps share.
type ticketHolder struct {
	*waiter
	nap nap
}

// awaitRelease sleeps while the lock is held, having asked its release for call. It may return early.
func (w *ticketHolder) awaitRelease(b bound, bit futexBits, call layout.Attention) {
	q := w.queue
	thread := lockThreads.claim(w.waiter)
	defer thread.vacate()
	if thread == nil {
		call = layout.CallParked // no release finds a parked waiter by its ticket
	}
	// Turn is read before the request, so whoever answers that changes Turn after this reading.
	turn := q.head.Turn.Load()
	q.head.Attention.Set(call)
	killpoint.At("ticket/asked")
	if q.available() {
		return
	}
	if fence.Heavy(&q.head.Light) && !q.available() {
		w.sleepOnTurn(b.within(fence.Settle), thread, turn, bit)
	}
	if !q.available() && q.head.Turn.Load() == turn && !mustRise(b, []*waiter{w.waiter}) {
		w.sleepOnTurn(b, thread, turn, bit)
	}
}

// awaitServing sleeps until Head.Serving changes, and says whether that came before the end of b. It never
// returns early: its caller would count the moments afresh, and frequent pokes would put off a skip for ever.
func (w *ticketHolder) awaitServing(b bound, bit futexBits, serving ticket) (over bool) {
	h := w.queue.head
	thread := lockThreads.claim(w.waiter)
	defer thread.vacate()
	for {
		w.State.Clear(layout.Poked)
		turn := h.Turn.Load()
		if over = ticket(h.Serving.Load()) != serving; over || b.err(w.view.seg) != nil {
			return over
		}
		w.sleepOnTurn(b, thread, turn, bit)
	}
}

// sleepOnTurn sleeps while Head.Turn holds turn or, without a thread, parks.
func (w *ticketHolder) sleepOnTurn(b bound, thread *threadSlot, turn uint32, bit futexBits) {
	if thread == nil {
		w.nap.end(false)
		park(b, []*waiter{w.waiter})
		return
	}
	word := &w.queue.head.Turn
	w.nap.prepare()
	defer w.endSleep(w.beginSleep(b.ctx, word, bit))
	if _, ok := w.lieDown(layout.OnTurn); !ok {
		return
	}
	// Signals interrupt the sleep, and are no reason to ask for a call again.
	for word.Load() == turn && b.err(w.view.seg) == nil {
		killpoint.At("ticket/asleep")
		_ = futexWait(word, turn, bit, w.nap.timeout(b.wakeBy()))
	}
}

// callTicketHolders wakes those who asked to hear of a release.
func (l *list) callTicketHolders() {
	const calls = layout.CallNext | layout.CallAll | layout.CallParked
	h := l.head
	if h.Attention.Load()&calls == 0 {
		return
	}
	asked := h.Attention.Clear(calls)
	killpoint.At("ticket/called")
	if asked&layout.CallAll != 0 {
		callTurn(&h.Turn, anySleeper)
	} else if asked&layout.CallNext != 0 {
		callTurn(&h.Turn, frontBit|ticket(h.Serving.Load()).bit())
	}
	if asked&layout.CallParked != 0 {
		l.pokeWhere(func(e arena.Entry) bool { return e.LockOf.Load() == l.at })
	}
}

func callTurn(turn *atomic.Uint32, bits futexBits) {
	turn.Add(1)
	killpoint.At("ticket/turned")
	wakeBits(turn, bits)
}
