package waitlist

import (
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/sleep"
)

// This file is possession of the lock; the root's spin.go is the order in which waiters get it.

// OwnHold is what the lock's word holds while a wait or a wake of this peer has it.
func (l *List) OwnHold() layout.Hold { return layout.Hold(l.Self) }

// Available says whether take might succeed.
func (l *List) Available() bool { return !l.Mem.Header.Alive(l.Head.Owner.Load().Peer()) }

// Take makes one attempt at the lock, whoever's turn it is.
func (l *List) Take(hold layout.Hold) bool {
	for {
		switch last := l.Head.Owner.Load(); {
		case last == 0 && l.Head.Owner.CompareAndSwap(0, hold):
		case last == 0:
			continue
		case l.Mem.Header.Alive(last.Peer()):
			return false
		case !l.takeOver(last, hold):
			continue
		}
		killpoint.At("lock/held")
		l.Race.Acquire()
		return true
	}
}

// takeOver takes the lock from a peer that has gone, and repairs the queue.
func (l *List) takeOver(last, hold layout.Hold) bool {
	h := l.Head
	// UserHold stays in the word until Died is set, in case this peer dies too.
	if !h.Owner.CompareAndSwap(last, l.OwnHold()|last&layout.UserHold) {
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
	l.Mem.Header.Count(layout.EventTakeover)
	return h.Owner.CompareAndSwap(l.OwnHold()|last&layout.UserHold, hold) // a key's gate can be taken from it meanwhile
}

// Release frees the lock, and does what was left for that moment.
//
//	holder              whoever needs the release
//	store Owner = 0     set a bit in Attention
//	load Attention      load Owner
//
// Both stores are fences, so the holder sees the bit or the other finds the lock free.
func (l *List) Release() {
	l.letGo()
	if l.Head.Attention.Load() != 0 {
		l.Attend()
	}
}

func (l *List) letGo() {
	l.Race.Release()
	l.Head.Owner.Store(0)
	killpoint.At("lock/released")
}

// Request has work done under the lock without waiting for it: now, or by its holder.
func (l *List) Request(work layout.Attention) {
	l.Head.Attention.Set(work)
	killpoint.At("lock/requested")
	l.Ensure(work)
}

// Ensure sees that work which is in Attention will be done.
func (l *List) Ensure(work layout.Attention) {
	again := fence.Heavy(&l.Head.Light)
	taken := l.Take(l.OwnHold())
	// A release that misses Tidy leaves nobody asleep: the next one, or the next wake, sees to it.
	if !taken && again && work&layout.Retest != 0 {
		clock.Sleep(fence.Settle)
		taken = l.Take(l.OwnHold())
	}
	if taken {
		l.Release()
	}
}

// Attend answers the bits of Attention. The lock has just been released.
func (l *List) Attend() {
	const underLock = layout.Tidy | layout.Retest | layout.Retesting
	h := l.Head
	// If another peer has the lock by now, its release will find the same bits.
	for h.Attention.Load()&underLock != 0 && l.Take(l.OwnHold()) {
		r := sleep.Rousal{View: l.View}
		h.Attention.Clear(layout.Tidy)
		killpoint.At("tidy/begun")
		l.Purge()
		if h.Attention.Load()&(layout.Retest|layout.Retesting) != 0 {
			// One of the two bits is set throughout, which tells a Close that cuts this short to finish it.
			h.Attention.Set(layout.Retesting)
			killpoint.At("retest/claimed")
			h.Attention.Clear(layout.Retest)
			killpoint.At("retest/begun")
			l.WalkAll(func(e arena.Entry) { r.Poke(e) })
			h.Attention.Clear(layout.Retesting)
			killpoint.At("retest/ended")
		}
		l.letGo()
		r.Flush()
	}
	l.callTicketHolders()
}
