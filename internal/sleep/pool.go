package sleep

import (
	"errors"
	"slices"
	"sync"
	"time"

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

	delivering sync.Mutex // held by the bell while it reads blocks; it comes before mu

	mu     sync.Mutex
	blocks []*ownBlock // by Ordinal; nil where one was given up
	vacant []int       // those ordinals
	busy   *ownBlock   // the first of those with entries in use, as package arena has them chained
	free   []*Sleeper
	limbo  []*Sleeper // abandoned, and perhaps still linked

	orphans []*layout.Block // blocks that had no live owner at the last search
	exits   uint64          // Header.Exits at that search
	culls   uint32          // and Books.Culls

	idle, leastIdle int  // blocks with no entry in use: now, and since the last trim
	trimming        bool // the next is due
	expected        int  // waits for which entries are kept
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
		p.orphans, p.culls = append(p.orphans, last), p.view.Mem.Header.Books.Culls.Load()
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
		p.idle--
		p.leastIdle = min(p.leastIdle, p.idle)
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
		if p.idle++; p.idle > p.kept() && !p.trimming {
			p.trimSoon()
		}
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
	if len(p.blocks) == 1 {
		p.view.Mem.Header.Lives[p.view.Self.Slot()].Badge().Set(layout.Crowded)
	}
	shared, err := p.adopt(search)
	if shared == nil && err == nil {
		shared, err = arena.NewBlock(p.view.Mem, p.view.Heap, p.view.Self)
	}
	if err != nil {
		return err
	}
	ordinal := len(p.blocks)
	if last := len(p.vacant) - 1; last >= 0 {
		ordinal, p.vacant = p.vacant[last], p.vacant[:last]
	} else {
		p.blocks = append(p.blocks, nil)
	}
	shared.Ordinal.Store(uint32(ordinal))
	b := &ownBlock{shared: shared}
	for i := len(b.sleepers) - 1; i >= 0; i-- {
		w := &b.sleepers[i]
		w.Entry, w.view, w.beds, w.ordinal = arena.EntryOf(shared, i), p.view, &p.beds, ordinal
		p.shelve(w)
	}
	p.blocks[ordinal] = b
	p.idle++
	return nil
}

// adopt returns nil if it knows of no block without a live owner.
func (p *pool) adopt(search bool) (*layout.Block, error) {
	h := p.view.Mem.Header
	p.view.BeginVisit()
	defer p.view.EndVisit()
	if culls := h.Books.Culls.Load(); culls != p.culls { // some may be blocks no more
		p.orphans, p.exits, p.culls = nil, 0, culls
	}
	for {
		for len(p.orphans) > 0 {
			b := p.orphans[len(p.orphans)-1]
			p.orphans = p.orphans[:len(p.orphans)-1]
			if arena.Adopt(h, b, p.view.Self) {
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

const (
	// keptBlocks is how many idle blocks a peer keeps.
	keptBlocks = 4
	// trimPeriod is how long any more must go unneeded. A crowd that comes and goes more often keeps its entries.
	trimPeriod = 100 * time.Millisecond
)

func (p *pool) kept() int { return keptBlocks + p.expected/layout.BlockEntries }

// Expect gets and keeps entries for n more waits, which then need no room in the segment. Other waits may still use them up.
// A negative n takes that back. The waits count even after an error.
func (p *pool) Expect(n int) (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.expected += n
	for n > 0 && err == nil && (len(p.blocks)-len(p.vacant))*layout.BlockEntries < p.expected {
		if err = p.view.Err(); err == nil {
			err = p.grow(true)
		}
	}
	if p.idle > p.kept() && !p.trimming {
		p.trimSoon()
	}
	return err
}

func (p *pool) trimSoon() {
	p.trimming, p.leastIdle = true, p.idle
	began := p.idle
	clock.AfterFunc(trimPeriod, func() {
		if p.trim(began) {
			p.view.Mem.Header.Exits.Add(1) // which makes other peers search for them
			p.view.Mem.Header.Books.Idle.Store(layout.Yes)
			p.view.Chores()
		}
	})
}

// trim gives up the blocks that a whole period has not needed, and says whether there were any. began is how many were idle at its start.
func (p *pool) trim(began int) bool {
	p.delivering.Lock()
	defer p.delivering.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	// An earlier release would follow a block into its next owner's chain, and miss the rest of this one.
	if p.view.Err() != nil || p.view.Mem.Header.AnyUnbadged() {
		p.trimming = false
		return false
	}
	if most := max(began, p.idle); p.leastIdle < most-most/8 { // a crowd is still going, or is coming back
		if p.trimming = false; p.idle > p.kept() {
			p.trimSoon()
		}
		return false
	}
	surplus, before := p.leastIdle-p.kept(), p.idle
	linked := map[int]bool{}
	for _, w := range p.limbo {
		linked[w.ordinal] = linked[w.ordinal] || w.Queue.Load() != 0
	}
	for n := len(p.blocks) - 1; n > 0 && surplus > 0; n-- {
		if b := p.blocks[n]; b != nil && b.inUse == 0 && !linked[n] {
			arena.Disown(b.shared, p.view.Self)
			p.blocks[n], p.vacant = nil, append(p.vacant, n)
			p.idle--
			surplus--
		}
	}
	if p.idle != before {
		given := func(w *Sleeper) bool { return p.blocks[w.ordinal] == nil }
		p.free, p.limbo = slices.Clone(slices.DeleteFunc(p.free, given)), slices.DeleteFunc(p.limbo, given)
	}
	// What is still surplus has abandoned entries, and waits for the next block to fall idle.
	if p.trimming = false; p.idle > p.kept()+max(surplus, 0) {
		p.trimSoon()
	}
	return p.idle != before
}
