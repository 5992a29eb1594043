package sleep

import (
	"context"
	"math/bits"
	"runtime"
	"sync"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/futex"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/peer"
)

// Entries is a peer's entries, and its bell, which lets any number of them wait in Go's scheduler behind one thread.
// A waker sets a bit for the entry, and one for its block, and rings. Bits can be set twice, so a peer that
// finishes the work of a dead waker need not know how far that one got.
type Entries struct {
	pool
	bell   *layout.Bell
	yields bool
}

// Open sets e up for a peer that has just joined, with the limit of its WithSpin.
func (e *Entries) Open(v *peer.View, spin time.Duration) {
	e.mu.Lock()
	e.yields = spin > 0
	card, err := liveness.Card(v.Mem, v.Self)
	if e.view = v; err == nil {
		e.bell, e.beds.answer = &card.Bell, sync.OnceFunc(func() { go e.answer() })
		err = e.prime(card)
	}
	e.mu.Unlock()
	v.ReportUnlessFull(err)
}

// answer runs from the first parking until Close.
func (e *Entries) answer() {
	e.view.Sleepers.RLock()
	defer e.view.Sleepers.RUnlock()
	for woke := clock.Now(); ; {
		// Rings is read first, so a ring that deliver misses keeps the futex call from sleeping.
		rings := e.bell.Rings.Load()
		if e.view.Closed() {
			return
		}
		rung := func() bool { return e.bell.Rings.Load() != rings }
		if e.deliver() {
			e.linger(rung)
		}
		if rung() {
			if now := clock.Now(); now.Sub(woke) > breathEvery { // its last sleep let the poller run
				breathe(now)
			}
			continue
		}
		e.bell.Asleep.Store(1)
		_ = futex.Wait(&e.bell.Rings, rings, futex.Any, clock.Never) // the loop looks again
		e.bell.Asleep.Store(0)
		woke = clock.Now()
	}
}

// linger lets a batch run before the next look, as Go's poller does. Meanwhile a ring costs no system call.
// An idle P brings the bell back at once, so it then gives the CPU to the rest of the batch, or to the peer that is sending it.
func (e *Entries) linger(rung func() bool) {
	if runtime.Gosched(); e.yields && !rung() {
		yield(Until(context.Background()), clock.Now(), 0, 1, func() int { return 0 }, rung)
		runtime.Gosched()
	}
}

// deliver signals every entry that has been rung for, and says whether there was one.
func (e *Entries) deliver() (some bool) {
	e.delivering.Lock()
	defer e.delivering.Unlock()
	for i := range e.bell.Ready {
		if e.bell.Ready[i].Load() == 0 {
			continue
		}
		ready := e.bell.Ready[i].Swap(0)
		for some = true; ready != 0; ready &= ready - 1 {
			for n, more := 64*i+bits.TrailingZeros64(ready), true; more; n += layout.BellBits {
				var b *ownBlock
				if b, more = e.blockAt(n); b == nil {
					continue
				}
				for rung := b.shared.Ready.Swap(0) % (1 << layout.BlockEntries); rung != 0; rung &= rung - 1 {
					b.sleepers[bits.TrailingZeros64(rung)].signal()
				}
			}
		}
	}
	return some
}

// blockAt returns the block with an ordinal, or nil, and whether a later one may share its bit of the bell.
func (e *Entries) blockAt(n int) (b *ownBlock, more bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if n < len(e.blocks) {
		b = e.blocks[n]
	}
	return b, n+layout.BellBits < len(e.blocks)
}

// Interrupt makes every sleeper of this peer, and its bell, look at Err, which has just turned.
func (e *Entries) Interrupt() {
	defer e.beds.hooks.close()
	e.mu.Lock()
	defer e.mu.Unlock()
	for b := e.busy; b != nil; b = b.next {
		for i := range b.sleepers {
			b.sleepers[i].stir()
			b.sleepers[i].signal()
		}
	}
	if e.bell != nil { // or else the peer is still joining
		e.bell.Rings.Add(1)
		futex.Wake(&e.bell.Rings, futex.All) // damage may have given it to two peers
	}
}
