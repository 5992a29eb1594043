package waitq

import (
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

// exit is how a peer went.
type exit bool

const (
	exitByClose exit = false
	exitByDeath exit = true
)

// retire deals with a peer that writes no more: a dead one, or this one in Close.
//
// Every step can be repeated, and the seat is freed last. So any number of peers may retire the same
// one at once, and when one of them is killed or stopped the others need not know how far it got.
func (v *view) retire(id layout.PeerID, how exit) {
	h := v.mem.Header
	seat := &h.Seats[id.Slot()]
	last := seat.Load()
	if last.Peer() != id {
		return
	}
	if last&layout.Joining == 0 {
		// Entries go first, so that no wake can choose one of them after the waiters have been told.
		queues, owed := v.withdraw(id)
		v.tidy(queues)
		last = layout.Seat(id) | layout.Gone
		seat.CompareAndSwap(layout.Seat(id), last)
		killpoint.At("retire/gone")
		h.Exits.Add(1)
		killpoint.At("retire/exited")
		v.tell(id, how == exitByDeath || owed)
		v.tidy(queues) // it may have held their locks
	}
	if seat.CompareAndSwap(last, 0) && how == exitByDeath {
		h.Count(layout.EventDeath)
	}
	killpoint.At("retire/freed")
}

// unretired says whether another retirer has yet to finish. After that, one that is still faulting
// blocks in would only keep a CPU from the waiters that were just woken.
func (v *view) unretired(id layout.PeerID) func() bool {
	seat := &v.mem.Header.Seats[id.Slot()]
	return func() bool { return seat.Load().Peer() == id }
}

// withdraw abandons a peer's entries. It returns their queues,
// and whether one of them had an exclusive wake-up to pass on.
func (v *view) withdraw(id layout.PeerID) (queues map[layout.Offset]*layout.Head, owed bool) {
	queues = map[layout.Offset]*layout.Head{}
	v.report(arena.BusyOf(v.mem, id, v.unretired(id), func(b *layout.Block) {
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
			owed = owed || state.Owed() > 0 && e.Traits.Load()&layout.Exclusive != 0
			at := e.Queue.Load()
			if head := v.headAt(at); head != nil {
				head.Stale.Add(1)
				killpoint.At("retire/counted")
				queues[at] = head
			}
		})
	}))
	return queues, owed
}

// tidy has the abandoned entries of queues unlinked, now or at their locks' release.
func (v *view) tidy(queues map[layout.Offset]*layout.Head) {
	for at, head := range queues {
		if v.mem.Header.Alive(v.self) {
			newList(v, head, at).request(layout.Tidy)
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
func (v *view) tell(id layout.PeerID, all bool) {
	v.report(arena.Busy(v.mem, v.unretired(id), func(b *layout.Block) {
		if b.Told.Load() == id {
			return
		}
		r := rousal{view: v, count: 1}
		arena.InBlock(b, func(e arena.Entry) {
			switch state := e.State.Load(); {
			case state&layout.Waiting == 0:
			case all || e.Traits.Load()&layout.WatchExits != 0 || v.marked(e.Queue.Load()):
				r.poke(e)
			case state.Roused():
				r.add(e, state) // its waker may have gone before the futex call
			}
		})
		r.flush()
		b.Told.Store(id)
		killpoint.At("retire/told")
	}))
}

// marked says whether a queue's waiters are owed a poke by its lock's holder.
func (v *view) marked(at layout.Offset) bool {
	head := v.headAt(at)
	return head != nil && head.Attention.Load()&(layout.Retest|layout.Retesting) != 0
}

// headAt returns the head at an offset read from an entry, or nil if that is zero or damaged.
func (v *view) headAt(at layout.Offset) *layout.Head {
	if at == 0 {
		return nil
	}
	head, err := v.mem.Head(at)
	v.report(err)
	return head
}
