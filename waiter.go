package waitq

import (
	"sync"
	"sync/atomic"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

// waiter is one of this peer's entries, with its private side. This file
// is its life in a queue; [layout.State] has the table of its states.
type waiter struct {
	arena.Entry
	block *ownBlock
	view  *view
	queue *Queue

	ready chan struct{} // made when it first parks

	mu       sync.Mutex      // guards the rest, and is held while sending
	word     *atomic.Uint32  // where its thread sleeps, if it does
	turn     futexBits       // its bits, if word is Head.Turn
	listener chan<- struct{} // where the doorbell reports a change
	notifies bool            // listener is the channel of a Notify
}

// update changes the entry's state, and returns the old one.
func (w *waiter) update(change func(layout.State) layout.State) layout.State {
	for {
		old := w.State.Load()
		if next := change(old); next == old || w.State.CompareAndSwap(old, next) {
			return old
		}
	}
}

// newWaiter returns an armed entry that is not yet linked.
func (q *Queue) newWaiter(c waitConfig) (*waiter, error) {
	w, err := q.seg.pool.get()
	if err != nil {
		return nil, q.explain(err)
	}
	w.begin(q, c, 0)
	return w, nil
}

func (w *waiter) begin(q *Queue, c waitConfig, lockOf layout.Offset) {
	w.queue = q
	w.Traits.Put(c.traits)
	w.Key.Put(c.key)
	w.LockOf.Put(lockOf)
	w.Since.Put(uint64(clock.Now()))
	w.State.Put(layout.WaitingState(q.self))
	killpoint.At("entry/begun")
}

// arm comes before each test of the condition. It is the waiter's half of the handshake:
//
//	waiter                      waker ([Queue.wake])
//	W1  link and arm the entry  K1  make the condition true
//	W2  fence                   K2  fence
//	W3  test the condition      K3  look for armed entries
//
// Either W3 sees K1, or K3 sees W1. A wake-up that has come is Held until the test is over.
func (w *waiter) arm() {
	old := w.update(func(s layout.State) layout.State {
		if s.Owed() > 1 {
			s |= layout.Picked // more than can be counted, so passing them on must reach everyone
		}
		if s&layout.Woken != 0 {
			s |= layout.Held
		}
		return s &^ (layout.Woken | layout.Spent | layout.Poked)
	})
	if old&(layout.Woken|layout.Spent) != 0 {
		killpoint.At("entry/rearmed")
		w.queue.head.Rewind.Put(layout.Yes)
	}
	asm.Fence() // W2
}

// consume records that a test of the condition has used the wake-up that came before it.
func (w *waiter) consume() {
	w.update(func(s layout.State) layout.State {
		if s&layout.Woken == 0 {
			s &^= layout.Picked
		}
		return s &^ layout.Held
	})
}

// leave ends the wait, and passes on any exclusive wake-up that it has not used. It
// waits for the lock only to do that, and only briefly. locked says that the caller has it.
func (w *waiter) leave(locked bool) {
	q := w.queue
	if q.seg.closed() {
		return // Close withdraws the entry, and looks at what it owes
	}
	// This one store decides between woken and gone: no wake chooses the entry after it.
	last := w.update(func(s layout.State) layout.State { return s &^ (layout.Waiting | layout.Bed) })
	killpoint.At("entry/left")
	owed := 0
	if w.Traits.Load()&layout.Exclusive != 0 {
		owed = last.Owed()
	}
	take := func() bool { return q.take(q.ownHold()) }
	switch {
	case owed == 0 && w.Queue.Load() == 0:
	case locked || take() || q.spinFor(take) || owed > 0 && q.lockBriefly(passOnPatience):
		r := rousal{view: q.view, count: 1}
		if w.Queue.Load() != 0 {
			q.unlink(w.Entry)
		}
		q.passOn(owed, last&layout.Picked != 0, &r)
		q.purge()
		if !locked {
			q.release()
		}
		r.flush()
	default:
		w.abandon(owed > 0)
	}
	w.discard()
}

// abandon leaves the entry for a later holder of the lock to unlink.
func (w *waiter) abandon(owes bool) {
	q := w.queue
	q.head.Stale.Add(1)
	killpoint.At("entry/abandoned")
	q.mem.Header.Count(layout.EventAbandon)
	if owes {
		q.request(layout.Tidy | layout.Retest)
	} else {
		q.request(layout.Tidy)
	}
}

// discard gives the entry, if there is one, back to the pool.
func (w *waiter) discard() {
	// A Close may have cut the passing on short, and must still see the debt.
	if w == nil || w.view.seg.closed() {
		return
	}
	w.State.Put(layout.WaitingState(w.view.self) &^ layout.Waiting)
	killpoint.At("entry/discarded")
	w.view.seg.pool.put(w)
}
