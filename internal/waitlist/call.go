package waitlist

import (
	"math"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/futex"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/roll"
	"github.com/waitq/waitq/internal/sleep"
)

// callTicketHolders wakes those who asked to hear of a release.
func (l *List) callTicketHolders() {
	h := l.Head
	if h.Attention.Load()&layout.Calls == 0 {
		return
	}
	l.Calling.Add(1)
	asked := h.Attention.Clear(layout.Calls)
	killpoint.At("ticket/called")
	if asked&layout.CallAll != 0 {
		sleep.CallTurn(h, uint32(futex.Any))
	}
	l.Call(asked)
	if !l.Closed() { // or else that was cut short, and Close must see so
		l.Calling.Add(-1)
	}
}

// Call answers requests, other than CallAll. The call for the turn goes to the foremost
// holder that is still there, which will skip any tickets before it that were given up.
func (l *List) Call(asked layout.Attention) {
	r, serving := sleep.Rousal{View: l.View}, l.Head.Serving.Load()
	l.BeginVisit()
	var foremost arena.Entry
	least := math.MaxInt
	visit := func(e arena.Entry) {
		state := e.State.Load()
		if e.LockOf.Load() != l.At || state&layout.Waiting == 0 || state&layout.Bed == layout.OnTurn {
			return
		}
		ahead := e.Ticket().Ahead(serving)
		if ahead <= 0 || asked&(layout.CallParked|layout.CallListed) != 0 && e.Key.Load() == layout.AwaitsRelease {
			r.Poke(e)
		}
		if ahead >= 0 && ahead < least { // one that was skipped may be stopped
			foremost, least = e, ahead
		}
	}
	if asked&layout.CallParked != 0 {
		l.Report(arena.InUse(l.Mem, visit))
	} else {
		l.Report(roll.Call(l.Mem, l.At, func(_ *layout.Listing, e arena.Entry) bool { visit(e); return true }))
	}
	if foremost.Entry != nil && !foremost.State.Load().Roused() {
		r.Poke(foremost)
	}
	l.EndVisit()
	r.Flush()
	if asked&layout.CallNext != 0 {
		sleep.CallTurn(l.Head, serving.Bits())
	}
}
