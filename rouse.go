package waitq

import (
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// rousal collects the sleepers whose entries have changed, so that the system calls can be made
// outside the lock. An entry may be in another use by then; a needless futex wake harms nobody.
type rousal struct {
	view      *view
	count     int          // of each FUTEX_WAKE: 1, or All for a wake-all
	broadcast *layout.Head // if not nil, one call there serves all who listen to it

	n    int
	few  [8]sleeper // spares the usual wake an allocation
	more []sleeper
}

type sleeper struct {
	ref   layout.Ref
	state layout.State
}

// add notes an entry whose state has been changed from state.
func (r *rousal) add(e arena.Entry, state layout.State) {
	switch s := (sleeper{e.Ref, state}); {
	case state&layout.Bed == layout.Awake:
	case r.n < len(r.few):
		r.few[r.n] = s
		r.n++
	default:
		r.more = append(r.more, s)
	}
}

// poke makes a waiter test its condition again, in its place, without giving it a wake-up.
func (r *rousal) poke(e arena.Entry) {
	for state := e.State.Load(); state&layout.Waiting != 0; state = e.State.Load() {
		if e.State.CompareAndSwap(state, state|layout.Poked) {
			killpoint.At("rouse/poked")
			r.add(e, state)
			return
		}
	}
}

// flush wakes the sleepers.
func (r *rousal) flush() {
	if r.n == 0 {
		return
	}
	var bells bellSet
	listeners := false
	for _, batch := range [...][]sleeper{r.few[:r.n], r.more} {
		for _, s := range batch {
			e := arena.Entry{Entry: r.view.mem.Entry(s.ref), Ref: s.ref}
			switch bed := s.state & layout.Bed; {
			case e.Entry == nil:
			case bed == layout.OnBroadcast && r.broadcast != nil:
				listeners = true
			case bed == layout.OnBell:
				bells.mark(r.view, e, s.state.Owner())
			default:
				r.view.wakeThread(e, bed, r.count)
				killpoint.At("rouse/woke")
			}
		}
	}
	if listeners {
		r.broadcast.Broadcast.Add(1)
		killpoint.At("rouse/broadcast")
		wakeWord(&r.broadcast.Broadcast, All)
	}
	bells.ring(r.view, r.count)
}

// wakeThread wakes the thread that sleeps in the kernel for e.
func (v *view) wakeThread(e arena.Entry, bed layout.State, count int) {
	if bed != layout.OnTurn {
		wakeWord(shm.FutexWord(e.Entry), count)
	} else if head := v.headAt(e.LockOf.Load()); head != nil {
		callTurn(&head.Turn, frontBit|ticket(e.Order.Load()).bit())
	}
}
