package waitq

import (
	"math/bits"
	"sync"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
)

// doorbell lets any number of a peer's goroutines wait in Go's scheduler behind one thread. A waker
// sets a bit for the entry, and one for its block, and rings. Bits can be set twice, so a peer that
// finishes the work of a dead waker need not know how far that one got.
type doorbell struct {
	shared *layout.Bell
	start  sync.Once
}

// park waits on a channel until one of waiters is roused, or the wait must end.
func park(b bound, waiters []*waiter) {
	first := waiters[0]
	if first.ready == nil {
		first.ready = make(chan struct{}, 1)
	}
	for _, w := range waiters {
		w.listen(first.ready, false)
		w.lieDown(layout.OnBell)
	}
	killpoint.At("wait/parked")
	expired, stop := b.timer()
	for !mustRise(b, waiters) {
		select {
		case <-first.ready:
		case <-b.ctx.Done():
		case <-expired:
		}
	}
	stop()
	for _, w := range waiters {
		w.getUp()
		w.listen(nil, false)
	}
}

// listen sets where the doorbell reports on w. Once it returns, nothing more goes to the old channel.
func (w *waiter) listen(ch chan<- struct{}, notifies bool) {
	s := w.view.seg
	s.bell.start.Do(func() { go s.bell.answer(s) })
	w.mu.Lock()
	defer w.mu.Unlock()
	w.listener, w.notifies = ch, notifies
}

// signal tells w's listener to look. A Notify has nobody to arm it again, so that is done here.
func (w *waiter) signal() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.notifies {
		last := w.update(func(s layout.State) layout.State { return s &^ (layout.Woken | layout.Picked | layout.Poked) })
		if !last.Roused() && w.view.seg.Err() == nil {
			return
		}
		w.queue.race.Acquire()
	}
	select {
	case w.listener <- struct{}{}:
	default:
	}
}

// answer runs from the first parking until Close.
func (d *doorbell) answer(s *Segment) {
	s.sleepers.RLock()
	defer s.sleepers.RUnlock()
	for {
		// Rings is read first, so a ring that deliver misses keeps the futex call from sleeping.
		rings := d.shared.Rings.Load()
		if s.closed() {
			return
		}
		d.deliver(&s.pool)
		if makeWay(); d.shared.Rings.Load() == rings {
			d.shared.Asleep.Store(1)
			_ = futexWait(&d.shared.Rings, rings, anySleeper, futexTimeout{until: clock.Never}) // the loop looks again
			d.shared.Asleep.Store(0)
		}
	}
}

func (d *doorbell) deliver(p *pool) {
	for i := range d.shared.Ready {
		if d.shared.Ready[i].Load() == 0 {
			continue
		}
		ready := d.shared.Ready[i].Swap(0)
		blocks := p.all()
		for ; ready != 0; ready &= ready - 1 {
			for n := 64*i + bits.TrailingZeros64(ready); n < len(blocks); n += layout.BellBits {
				blocks[n].deliver()
			}
		}
	}
}

func (b *ownBlock) deliver() {
	for ready := b.shared.Ready.Swap(0) % (1 << layout.BlockEntries); ready != 0; ready &= ready - 1 {
		b.waiters[bits.TrailingZeros64(ready)].signal()
	}
}

// interrupt makes answer look at Err.
func (d *doorbell) interrupt() {
	if d.shared != nil { // or else the peer is still joining
		d.shared.Rings.Add(1)
		wakeWord(&d.shared.Rings, All)
	}
}

// bellSet is the slots whose bells a waker has yet to ring.
type bellSet [layout.MaxPeers / 64]uint64

// mark sets the bits that lead the owner's doorbell to e.
func (set *bellSet) mark(v *view, e arena.Entry, owner layout.PeerID) {
	block, err := arena.Block(v.mem, e.Block)
	bell := v.bellOf(owner)
	if v.report(err); block == nil || bell == nil {
		return
	}
	block.Ready.Or(1 << e.Index())
	killpoint.At("bell/entry-marked")
	n := block.Ordinal.Load() % layout.BellBits
	bell.Ready[n/64].Or(1 << (n % 64))
	killpoint.At("bell/block-marked")
	set[owner.Slot()/64] |= 1 << (owner.Slot() % 64)
}

func (set *bellSet) ring(v *view, count int) {
	for i, slots := range set {
		for ; slots != 0; slots &= slots - 1 {
			bell := v.bellOf(layout.NewPeerID(0, 64*i+bits.TrailingZeros64(slots)))
			if bell == nil {
				continue
			}
			bell.Rings.Add(1)
			killpoint.At("bell/rung")
			if bell.Asleep.Load() != 0 {
				wakeWord(&bell.Rings, count)
			}
		}
	}
}

// bellOf returns the bell of a peer's slot, or nil if that is damaged.
func (v *view) bellOf(id layout.PeerID) *layout.Bell {
	card, err := liveness.Card(v.mem, id)
	if v.report(err); err != nil {
		return nil
	}
	return &card.Bell
}
