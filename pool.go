package waitq

import (
	"errors"
	"sync"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
)

// pool hands out a peer's entries. The peer owns whole blocks of them, so taking
// one or giving it back writes nothing that another peer writes.
type pool struct {
	view *view

	mu     sync.Mutex
	blocks []*ownBlock // by Ordinal; only ever appended to
	busy   *ownBlock   // the first of those with entries in use, as package arena has them chained
	free   []*waiter
	limbo  []*waiter // abandoned, and perhaps still linked

	orphans []*layout.Block // blocks that had no live owner at the last search
	exits   uint64          // Header.Exits at that search
}

type ownBlock struct {
	shared     *layout.Block
	inUse      int
	prev, next *ownBlock // among the busy
	waiters    [layout.BlockEntries]waiter
}

// prime gets the first block, so that the peer can still wait when the segment has filled up.
// That is the one that its slot's last peer used, or a new one for a new slot, which saves a search.
func (p *pool) prime(v *view) {
	p.mu.Lock()
	p.view = v
	card, err := liveness.Card(v.mem, v.self)
	if err == nil {
		last, _ := arena.Block(v.mem, card.Block.Load()) // only a hint
		if last != nil {
			p.orphans = append(p.orphans, last)
		}
		if err = p.grow(last != nil); errors.Is(err, ErrNoSpace) {
			err = p.grow(true)
		}
		if err == nil {
			card.Block.Store(p.blocks[0].shared.Self)
		}
	}
	p.mu.Unlock()
	v.reportUnlessFull(err)
}

func (p *pool) get() (*waiter, error) {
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
	b := w.block
	if used := uint32(w.Ref - b.shared.Self); b.shared.Used.Load() < used {
		b.shared.Used.Store(used)
	}
	if b.inUse++; b.inUse == 1 {
		p.chain(b, p.busy)
		p.chain(nil, b)
	}
	return w, nil
}

func (p *pool) put(w *waiter) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if w.block.inUse--; w.block.inUse == 0 {
		p.chain(w.block.prev, w.block.next)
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
		p.view.mem.Header.Lives[p.view.self.Slot()].Busy().Put(uint32(ref))
	}
	killpoint.At("block/chained")
}

func (p *pool) shelve(w *waiter) {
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
		shared, err = arena.NewBlock(p.view.mem, p.view.self)
	}
	if err != nil {
		return err
	}
	shared.Ordinal.Store(uint32(len(p.blocks)))
	b := &ownBlock{shared: shared}
	for i := len(b.waiters) - 1; i >= 0; i-- {
		w := &b.waiters[i]
		w.Entry, w.view, w.block = arena.EntryOf(shared, i), p.view, b
		p.shelve(w)
	}
	p.blocks = append(p.blocks, b)
	return nil
}

// adopt returns nil if it knows of no block without a live owner.
func (p *pool) adopt(search bool) (*layout.Block, error) {
	h := p.view.mem.Header
	for {
		for len(p.orphans) > 0 {
			b := p.orphans[len(p.orphans)-1]
			p.orphans = p.orphans[:len(p.orphans)-1]
			if owner := b.Owner.Load(); !h.Alive(owner) && b.Owner.CompareAndSwap(owner, p.view.self) {
				killpoint.At("block/adopted")
				return b, nil
			}
		}
		exits := h.Exits.Load()
		if !search || exits == p.exits {
			return nil, nil
		}
		p.exits = exits
		err := arena.Blocks(p.view.mem, func(b *layout.Block) {
			if !h.Alive(b.Owner.Load()) {
				p.orphans = append(p.orphans, b)
			}
		})
		if err != nil {
			return nil, err
		}
	}
}

// all returns the peer's blocks.
func (p *pool) all() []*ownBlock {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.blocks
}

// interrupt makes every sleeper of this peer look at Err, which has just turned.
func (p *pool) interrupt() {
	var busy []*ownBlock
	p.mu.Lock()
	for b := p.busy; b != nil; b = b.next {
		busy = append(busy, b)
	}
	p.mu.Unlock()
	for _, b := range busy {
		for i := range b.waiters {
			b.waiters[i].stir()
			b.waiters[i].signal()
		}
	}
}
