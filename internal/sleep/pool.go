package sleep

import (
	"errors"
	"sync"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/peer"
)

// pool hands out a peer's entries. The peer owns whole blocks of them, so taking
// one or giving it back writes nothing that another peer writes.
type pool struct {
	view *peer.View
	beds beds

	mu     sync.Mutex
	blocks []*ownBlock // by Ordinal; only ever appended to
	busy   *ownBlock   // the first of those with entries in use, as package arena has them chained
	free   []*Sleeper
	limbo  []*Sleeper // abandoned, and perhaps still linked

	orphans []*layout.Block // blocks that had no live owner at the last search
	exits   uint64          // Header.Exits at that search
}

type ownBlock struct {
	shared     *layout.Block
	inUse      int
	prev, next *ownBlock // among the busy
	sleepers   [layout.BlockEntries]Sleeper
}

// prime gets the first block, so that the peer can still wait when the segment has filled up.
// That is the one that its slot's last peer used, or a new one for a new slot, which saves a search.
func (p *pool) prime(card *layout.Card) (err error) {
	last, _ := arena.Block(p.view.Mem, card.Block.Load()) // only a hint
	if last != nil {
		p.orphans = append(p.orphans, last)
	}
	if err = p.grow(last != nil); errors.Is(err, fault.ErrNoSpace) {
		err = p.grow(true)
	}
	if err == nil {
		card.Block.Store(p.blocks[0].shared.Self)
	}
	return err
}

// Get returns an armed entry that is not linked. lockOf is zero unless it is for a ticket holder.
func (p *pool) Get(traits layout.Traits, key uint64, lockOf layout.Offset) (*Sleeper, error) {
	w, err := p.take()
	if err != nil {
		return nil, err
	}
	w.Traits.Put(traits)
	w.Key.Put(key)
	w.LockOf.Put(lockOf)
	w.Since.Put(uint64(clock.Now()))
	w.State.Put(layout.WaitingState(p.view.Self))
	killpoint.At("entry/begun")
	return w, nil
}

func (p *pool) take() (*Sleeper, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.free) == 0 {
		limbo := p.limbo
		p.limbo = limbo[:0]
		for _, w := range limbo {
			p.shelve(w)
		}
	}
	for len(p.free) == 0 {
		if err := p.grow(true); err != nil {
			return nil, err
		}
	}
	w := p.free[len(p.free)-1]
	p.free = p.free[:len(p.free)-1]
	// The block's Used and the chain must cover the entry before a retirer has reason to look for it.
	b := p.blocks[w.ordinal]
	if used := uint32(w.Ref - b.shared.Self); b.shared.Used.Load() < used {
		b.shared.Used.Store(used)
	}
	if b.inUse++; b.inUse == 1 {
		p.chain(b, p.busy)
		p.chain(nil, b)
	}
	return w, nil
}

// Put takes an entry back, if there is one.
func (p *pool) Put(w *Sleeper) {
	// A Close may have cut the passing on of a wake-up short, and must still see the debt.
	if w == nil || p.view.Closed() {
		return
	}
	w.State.Put(layout.WaitingState(p.view.Self) &^ layout.Waiting)
	killpoint.At("entry/discarded")
	p.mu.Lock()
	defer p.mu.Unlock()
	b := p.blocks[w.ordinal]
	if b.inUse--; b.inUse == 0 {
		p.chain(b.prev, b.next)
	}
	p.shelve(w)
}

// chain makes one busy block follow another. A nil prev is the front, and a nil next the end.
func (p *pool) chain(prev, next *ownBlock) {
	var ref layout.Ref
	if next != nil {
		next.prev, ref = prev, next.shared.Self
	}
	if prev != nil {
		prev.next = next
		prev.shared.NextBusy.Put(ref)
	} else {
		p.busy = next
		p.view.Mem.Header.Lives[p.view.Self.Slot()].Busy().Put(uint32(ref))
	}
	killpoint.At("block/chained")
}

func (p *pool) shelve(w *Sleeper) {
	if w.Queue.Load() == 0 {
		p.free = append(p.free, w)
	} else {
		p.limbo = append(p.limbo, w)
	}
}

// grow adds a block: one whose owner has gone, or else a new one. A search for the first kind reads every block.
func (p *pool) grow(search bool) error {
	shared, err := p.adopt(search)
	if shared == nil && err == nil {
		shared, err = arena.NewBlock(p.view.Mem, p.view.Self)
	}
	if err != nil {
		return err
	}
	shared.Ordinal.Store(uint32(len(p.blocks)))
	b := &ownBlock{shared: shared}
	for i := len(b.sleepers) - 1; i >= 0; i-- {
		w := &b.sleepers[i]
		w.Entry, w.view, w.beds, w.ordinal = arena.EntryOf(shared, i), p.view, &p.beds, len(p.blocks)
		p.shelve(w)
	}
	p.blocks = append(p.blocks, b)
	return nil
}

// adopt returns nil if it knows of no block without a live owner.
func (p *pool) adopt(search bool) (*layout.Block, error) {
	h := p.view.Mem.Header
	for {
		for len(p.orphans) > 0 {
			b := p.orphans[len(p.orphans)-1]
			p.orphans = p.orphans[:len(p.orphans)-1]
			if owner := b.Owner.Load(); !h.Alive(owner) && b.Owner.CompareAndSwap(owner, p.view.Self) {
				killpoint.At("block/adopted")
				return b, nil
			}
		}
		exits := h.Exits.Load()
		if !search || exits == p.exits {
			return nil, nil
		}
		p.exits = exits
		err := arena.Blocks(p.view.Mem, func(b *layout.Block) {
			if !h.Alive(b.Owner.Load()) {
				p.orphans = append(p.orphans, b)
			}
		})
		if err != nil {
			return nil, err
		}
	}
}
