package waitq

import (
	"sync"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
)

// pool hands out a peer's entries. The peer owns whole blocks
// of them, so taking one or giving it back touches nothing shared.
type pool struct {
	view *view

	mu     sync.Mutex
	blocks []*ownBlock // by Ordinal; only ever appended to
	free   []*waiter
	limbo  []*waiter // abandoned, and perhaps still linked

	orphans []*layout.Block // blocks that had no live owner at the last search
	exits   uint64          // Header.Exits at that search
}

type ownBlock struct {
	shared  *layout.Block
	waiters [layout.BlockEntries]waiter
}

// prime gets the first block, so that the peer can still wait when the segment has filled up.
// The one that its slot's last peer used is usually free, which saves a search.
func (p *pool) prime(v *view) {
	p.mu.Lock()
	p.view = v
	card, err := liveness.Card(v.mem, v.self)
	if err == nil {
		if last, err := arena.Block(v.mem, card.Block.Load()); err == nil {
			p.orphans = append(p.orphans, last)
		}
		if err = p.grow(); err == nil {
			card.Block.Store(p.blocks[0].shared.Self)
		}
	}
	p.mu.Unlock()
	v.report(err)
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
		if err := p.grow(); err != nil {
			return nil, err
		}
	}
	w := p.free[len(p.free)-1]
	p.free = p.free[:len(p.free)-1]
	// The block's Used must cover the entry before a retirer has reason to look for it.
	if used := uint32(w.Ref - w.block.Self); w.block.Used.Load() < used {
		w.block.Used.Store(used)
	}
	return w, nil
}

func (p *pool) put(w *waiter) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.shelve(w)
}

func (p *pool) shelve(w *waiter) {
	if w.Queue.Load() == 0 {
		p.free = append(p.free, w)
	} else {
		p.limbo = append(p.limbo, w)
	}
}

// grow adds a block: one whose owner has gone, or else a new one.
func (p *pool) grow() error {
	shared, err := p.adopt()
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
		w.Entry, w.view, w.block = arena.EntryOf(shared, i), p.view, shared
		p.shelve(w)
	}
	p.blocks = append(p.blocks, b)
	return nil
}

// adopt returns nil if every block has a live owner.
func (p *pool) adopt() (*layout.Block, error) {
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
		if exits == p.exits {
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
	for _, b := range p.all() {
		for i := range b.waiters {
			b.waiters[i].stir()
			b.waiters[i].signal()
		}
	}
}
