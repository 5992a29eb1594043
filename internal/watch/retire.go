package watch

import (
	"slices"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/peer"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/sleep"
	"github.com/waitq/waitq/internal/waitlist"
)

// exit is how a peer went.
type exit bool

const (
	exitByClose exit = false
	exitByDeath exit = true
)

// retirer is the view through which a peer deals with exits.
type retirer struct{ *peer.View }

// retire deals with a peer that writes no more: a dead one, or this one in Close.
//
// Every step can be repeated, and the seat is freed last. So any number of peers may retire the same
// one at once, and when one of them is killed or stopped the others need not know how far it got.
func (v retirer) retire(id layout.PeerID, how exit) { v.retireWith(id, how, remains{}) }

// remains is what a peer's withdrawn entries say about who must hear of its exit.
type remains struct {
	lines []layout.Offset // the locks for which it had tickets
	owed  bool            // it had an exclusive wake-up to pass on
}

// retireWith is retire for a peer some of whose entries are withdrawn already.
func (v retirer) retireWith(id layout.PeerID, how exit, left remains) {
	h := v.Mem.Header
	seat := &h.Seats[id.Slot()]
	last := seat.Load()
	if last.Peer() != id {
		return
	}
	if last&layout.Joining == 0 {
		last = layout.Seat(id) | layout.Gone
		v.VisitHeads(func() { v.bury(id, how, left) })
	}
	if life := &h.Lives[id.Slot()]; h.Badged(id) {
		if life.Loose().Load() != 0 {
			h.Books.Spills.Add(1)
		}
		if life.Badge().Load()&layout.Crowded != 0 {
			h.Books.Idle.Store(layout.Yes) // a cull that still finds the seat leaves this set
		}
	}
	if seat.CompareAndSwap(last, 0) && how == exitByDeath {
		h.Count(layout.EventDeath)
	}
	killpoint.At("retire/freed")
}

// bury ends a peer's life, and tells the waiters.
func (v retirer) bury(id layout.PeerID, how exit, left remains) {
	h := v.Mem.Header
	// Entries go first, so that no wake can choose one of them after the waiters have been told.
	queues := v.withdraw(id, &left)
	v.tidy(queues)
	h.Seats[id.Slot()].CompareAndSwap(layout.Seat(id), layout.Seat(id)|layout.Gone)
	killpoint.At("retire/gone")
	h.Exits.Add(1)
	killpoint.At("retire/exited")
	v.tell(id, how == exitByDeath || left.owed, left.lines)
	v.tidy(queues) // it may have held their locks
}

// unretired says whether another retirer has yet to finish. After that, one that is still faulting
// blocks in would only keep a CPU from the waiters that were just woken.
func (v retirer) unretired(id layout.PeerID) func() bool {
	seat := &v.Mem.Header.Seats[id.Slot()]
	return func() bool { return seat.Load().Peer() == id }
}

// withdraw abandons a peer's entries, and returns their queues.
func (v retirer) withdraw(id layout.PeerID, left *remains) map[layout.Offset]*layout.Head {
	queues := map[layout.Offset]*layout.Head{}
	v.Report(arena.BusyOf(v.Mem, id, v.unretired(id), func(b *layout.Block) {
		if b.Owner.Load() != id {
			return
		}
		arena.InBlock(b, func(e arena.Entry) {
			state := e.State.Load()
			for state.Owner() == id && !e.State.CompareAndSwap(state, state&^layout.Waiting) {
				state = e.State.Load()
			}
			if state.Owner() != id {
				return
			}
			killpoint.At("retire/withdrawn")
			left.owed = left.owed || state.Owed() > 0 && e.Traits.Load()&layout.Exclusive != 0
			if state&layout.Waiting != 0 && e.LockOf.Load() != 0 {
				left.lines = append(left.lines, e.LockOf.Load())
			}
			if e.Queue.Load() == 0 {
				return
			}
			// Whoever then deletes the object that has the head unlinks the entry, and waits for this visit to end.
			v.Mem.Header.Books.Strays.Add(1)
			at := e.Queue.Load()
			if head := v.HeadAt(at); head != nil {
				head.Stale.Add(1)
				killpoint.At("retire/counted")
				queues[at] = head
			}
		})
	}))
	return queues
}

// tidy has the abandoned entries of queues unlinked, now or at their locks' release.
func (v retirer) tidy(queues map[layout.Offset]*layout.Head) {
	for at, head := range queues {
		if v.Mem.Header.Alive(v.Self) {
			l := waitlist.New(v.View, head, at)
			l.Request(layout.Tidy)
		} else { // only a live peer may hold a lock
			head.Attention.Set(layout.Tidy)
		}
	}
}

// tell pokes the waiters that must hear of an exit: all of them, or those that watch exits.
// Either way it finishes what the peer may have left half done for others.
//
// A waiter publishes its entry and then tests Alive; this marks the seat and then
// reads the entries. Both fence in between, so one of them sees the other.
func (v retirer) tell(id layout.PeerID, all bool, lines []layout.Offset) {
	v.Report(arena.Busy(v.Mem, v.unretired(id), func(b *layout.Block) {
		if b.Told.Load() == id {
			return
		}
		r := sleep.Rousal{View: v.View}
		arena.InBlock(b, func(e arena.Entry) {
			switch state := e.State.Load(); {
			case state&layout.Waiting == 0:
			case all || v.mayConcern(e, id, lines):
				r.Poke(e)
			case state.Roused():
				r.Add(e, state) // its waker may have gone before the futex call
			}
		})
		r.Flush()
		b.Told.Store(id)
		killpoint.At("retire/told")
	}))
}

// mayConcern is concerns for a waiter that may leave, and its object be deleted, at any moment.
func (v retirer) mayConcern(e arena.Entry, id layout.PeerID, lines []layout.Offset) (yes bool) {
	return shm.Guard(func() { yes = v.concerns(e, id, lines) }) || yes
}

// concerns says whether a waiter must hear that a peer has closed, with tickets for lines.
func (v retirer) concerns(e arena.Entry, id layout.PeerID, lines []layout.Offset) bool {
	traits, lock := e.Traits.Load(), e.LockOf.Load()
	if traits&layout.Aloof == 0 { // the lock's holder may owe it a poke, for a mark
		h := v.HeadAt(e.Queue.Load())
		return traits.Watches(id) || h != nil && h.Attention.Load()&(layout.Retest|layout.Retesting) != 0
	}
	h := v.HeadAt(lock)
	if h == nil || v.Calling.Load() != 0 || slices.Contains(lines, lock) {
		return true
	}
	// Requests that this peer never took are answered by the holder's release, if there is a holder that knows them all.
	holder := h.Owner.Load().Peer()
	return h.Attention.Load()&layout.Calls != 0 && (!v.Mem.Header.Alive(holder) || !v.Mem.Header.Indexed(holder))
}
