package sleep

import (
	"cmp"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/futex"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/peer"
	"github.com/waitq/waitq/internal/shm"
)

// Rousal collects the sleepers whose entries have changed, so that the system calls can be made
// outside the lock. An entry may be in another use by then; a needless futex wake harms nobody.
type Rousal struct {
	View      *peer.View
	All       bool         // it is a wake-all, so each FUTEX_WAKE has a count of INT_MAX, not 1
	Broadcast *layout.Head // if not nil, one call there serves all who listen to it

	n        int
	few      [8]roused // spares the usual wake an allocation
	more     []roused
	visiting bool // Flush will write to a block, which may by then have no waiter to keep it
}

type roused struct {
	ref   layout.Ref
	state layout.State
}

// Add notes an entry whose state has been changed from state.
func (r *Rousal) Add(e arena.Entry, state layout.State) {
	if state&layout.Bed == layout.OnBell && !r.visiting {
		r.View.BeginVisit()
		r.visiting = true
	}
	switch s := (roused{e.Ref, state}); {
	case state&layout.Bed == layout.Awake:
	case r.n < len(r.few):
		r.few[r.n] = s
		r.n++
	default:
		r.more = append(r.more, s)
	}
}

// Poke makes a waiter test its condition again, in its place, without giving it a wake-up.
func (r *Rousal) Poke(e arena.Entry) {
	for state := e.State.Load(); state&layout.Waiting != 0; state = e.State.Load() {
		if e.State.CompareAndSwap(state, state|layout.Poked) {
			killpoint.At("rouse/poked")
			r.Add(e, state)
			return
		}
	}
}

// Flush wakes the sleepers.
func (r *Rousal) Flush() {
	if r.n == 0 {
		return
	}
	var bell *layout.Bell // rung when the next entry is another peer's, so that one ring serves a batch
	v, listeners, count := r.View, false, 1
	if r.All {
		count = futex.All
	}
	for _, batch := range [...][]roused{r.few[:r.n], r.more} {
		for _, s := range batch {
			e := arena.Entry{Entry: v.Mem.Entry(s.ref), Ref: s.ref}
			switch bed := s.state & layout.Bed; {
			case e.Entry == nil:
			case bed == layout.OnBroadcast && r.Broadcast != nil:
				listeners = true
			case bed == layout.OnBell:
				if next := markBell(v, e, s.state.Owner()); next != bell {
					ring(bell, count)
					bell = next
				}
			case bed == layout.OnTurn:
				CallTurn(v.HeadAt(e.LockOf.Load()), e.Ticket().Bits())
			default:
				futex.Wake(shm.FutexWord(e.Entry), count)
				killpoint.At("rouse/woke")
			}
		}
	}
	if listeners {
		r.Broadcast.Broadcast.Add(1)
		killpoint.At("rouse/broadcast")
		futex.Wake(&r.Broadcast.Broadcast, futex.All)
	}
	if r.visiting {
		r.visiting = false
		v.EndVisit()
	}
	ring(bell, count)
}

// CallTurn wakes the ticket holders of earlier releases, which sleep on Head.Turn. It does nothing for a nil head.
func CallTurn(h *layout.Head, bits uint32) {
	if h != nil {
		h.Turn.Add(1)
		killpoint.At("ticket/turned")
		futex.WakeBits(&h.Turn, futex.Bits(bits))
	}
}

// markBell sets the bits that lead the owner's bell to e, and returns that bell, or nil if it is damaged.
func markBell(v *peer.View, e arena.Entry, owner layout.PeerID) *layout.Bell {
	block, blockErr := arena.Block(v.Mem, e.Block)
	card, err := liveness.Card(v.Mem, owner)
	if v.Report(cmp.Or(blockErr, err)); block == nil || err != nil {
		return nil
	}
	block.Ready.Or(1 << e.Index())
	killpoint.At("bell/entry-marked")
	n := block.Ordinal.Load() % layout.BellBits
	card.Bell.Ready[n/64].Or(1 << (n % 64))
	killpoint.At("bell/block-marked")
	return &card.Bell
}

func ring(bell *layout.Bell, count int) {
	if bell != nil {
		bell.Rings.Add(1)
		killpoint.At("bell/rung")
		if bell.Asleep.Load() != 0 {
			futex.Wake(&bell.Rings, count)
		}
	}
}
