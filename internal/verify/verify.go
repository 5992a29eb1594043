// Package verify checks the structure of a segment. It only reads and takes no lock, so it is
// safe while the segment is in use, and every state that a killed peer can leave is sound.
package verify

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/keys"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
	"github.com/waitq/waitq/internal/roll"
	"github.com/waitq/waitq/internal/shm"
)

// attempts is how often a check starts again because memory may have been freed under it.
const attempts = 4

type checker struct {
	mem    *shm.Mapping
	parts  []shm.Extent
	names  map[layout.Offset]string // the heads to check; a name may be empty
	doomed []shm.Extent             // deleted objects, whose heads mean nothing
	tables []directory.Info
	strays map[layout.Ref]bool // what peers take for blocks, and the list of blocks has not yet shown
}

// Segment returns an ErrCorrupt for the first fault that it finds. It checks the named queues,
// those that have entries, and the heads at the offsets that bound returns, if that is not nil.
//
// In a sealed segment a fault counts only if the heap kept still while it was found.
func Segment(m *shm.Mapping, bound func() ([]layout.Offset, error)) error {
	for range attempts {
		c := checker{mem: m, names: map[layout.Offset]string{shm.ExitQueue: ""}}
		before := takeStock(m)
		var err error
		if shm.Guard(func() { err = c.all(before, bound) }) {
			err = fault.Corruptf("a link leads into a hole")
		}
		if err == nil || !errors.Is(err, errChanged) && (!m.Header.Sealed() || takeStock(m).sameBooks(before)) {
			return err
		}
	}
	return nil
}

func (c *checker) all(before stock, bound func() ([]layout.Offset, error)) error {
	if bound != nil {
		heads, err := bound()
		if err != nil {
			return err
		}
		for _, at := range heads {
			c.names[at] = ""
		}
	}
	if err := c.gather(); err != nil {
		return err
	}
	gaps, err := c.gaps()
	if err == nil && len(gaps) > 0 && before.swept() && takeStock(c.mem) == before {
		err = fault.Corruptf("%d bytes at offset %d have leaked", gaps[0].Size, gaps[0].At)
	}
	return cmp.Or(err, c.queues(), c.keys())
}

// gather checks every structure that takes memory, and notes where it lies.
func (c *checker) gather() error {
	for _, check := range []func() error{c.mem.CheckSize, c.header, c.seats, c.blocks, c.roll, c.books} {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) header() error {
	h := c.mem.Header
	if string(h.Magic[:]) != layout.Magic || h.Sum != h.Checksum() {
		return fault.Corruptf("the header's checksum is wrong")
	}
	if h.Alarm.Load() != 0 {
		return fault.Corruptf("the alarm word is not zero")
	}
	if births := h.Births.Load(); births > layout.MaxSerial {
		return fault.Corruptf("the header counts %d peers", births)
	}
	return nil
}

// known says whether id has been given out.
func (c *checker) known(id layout.PeerID) bool {
	return id == layout.NewPeerID(id.Serial(), id.Slot()) && id.Serial() != 0 && id.Serial() <= c.mem.Header.Births.Load()
}

func (c *checker) seats() error {
	h := c.mem.Header
	c.strays = map[layout.Ref]bool{}
	for slot := range h.Seats {
		seat := h.Seats[slot].Load()
		if id := seat.Peer(); seat != 0 && (!c.known(id) || id.Slot() != slot) {
			return fault.Corruptf("seat %d holds %#x", slot, seat)
		}
		if !liveness.HasCard(h, slot) && (seat == 0 || seat&(layout.Joining|layout.Gone) != 0) {
			continue
		}
		card, err := liveness.Card(c.mem, layout.NewPeerID(0, slot))
		if err != nil {
			return err
		}
		if hint, err := arena.Block(c.mem, card.Block.Load()); err == nil { // one that is plainly wrong is not taken
			c.strays[hint.Self] = true
		}
		if busy := layout.Ref(h.Lives[slot].Busy().Load()); busy != 0 && (!h.Sealed() || h.Alive(layout.PeerID(seat))) {
			if _, err := arena.Block(c.mem, busy); err != nil {
				return err
			}
		}
		// This is the way that its retirer will go, even if another has begun.
		if id := seat.Peer(); seat != 0 && seat&layout.Joining == 0 {
			seated := func() bool { return h.Seats[slot].Load().Peer() == id }
			if _, err := arena.FollowChain(c.mem, id, seated, func(b *layout.Block) { c.strays[b.Self] = true }); err != nil {
				return err
			}
		}
		c.parts = append(c.parts, shm.Extent{At: h.Cards[slot].Load().Offset(), Size: shm.SizeOf[layout.Card]()})
	}
	return nil
}

// blocks comes after seats. A card or a roll begins with its own Ref too, so only the list proves that something is
// a block. One is listed before a peer names it, and a cull that unlists it after that changes the books.
func (c *checker) blocks() error {
	var damage error
	err := arena.Blocks(c.mem, func(b *layout.Block) {
		delete(c.strays, b.Self)
		c.parts = append(c.parts, shm.Extent{At: b.Self.Offset(), Size: shm.SizeOf[layout.Block]()})
		damage = cmp.Or(damage, c.block(b))
	})
	for ref := range c.strays {
		damage = cmp.Or(damage, fault.Corruptf("a peer names a block of entries at offset %d, and there is none", ref.Offset()))
	}
	return cmp.Or(err, damage)
}

func (c *checker) block(b *layout.Block) error {
	if !c.known(b.Owner.Load()) || b.Used.Load() > layout.BlockEntries {
		return fault.Corruptf("the block of entries at offset %d is damaged", b.Self.Offset())
	}
	if next := b.NextBusy.Load(); next != 0 && !c.mem.Header.Sealed() { // or else it may be left over from a block that has been freed
		if _, err := arena.Block(c.mem, next); err != nil {
			return err
		}
	}
	for i := range b.Entries {
		e := arena.EntryOf(b, i)
		state, queue := e.State.Load(), e.Queue.Load()
		if e.Block != b.Self || state != 0 && !c.known(state.Owner()) || queue != 0 && i >= int(b.Used.Load()) {
			return fault.Corruptf("the entry at offset %d is damaged", e.Ref.Offset())
		}
		// A peer's entries are withdrawn before it stops being alive.
		if state&layout.Waiting != 0 && !c.mem.Header.Alive(state.Owner()) && e.State.Load() == state {
			return fault.Corruptf("the entry at offset %d waits for a peer that has gone", e.Ref.Offset())
		}
		if _, listed := c.names[queue]; queue != 0 && !listed {
			c.names[queue] = ""
		}
	}
	return nil
}

func (c *checker) roll() error {
	return roll.Nodes(c.mem, func(node *layout.Roll) error {
		if node.Self != 0 {
			c.parts = append(c.parts, shm.Extent{At: node.Self.Offset(), Size: shm.SizeOf[layout.Roll]()})
		}
		for i := range node.Listings {
			if holder := node.Listings[i].Holder.Load(); holder != 0 {
				if _, err := shm.At[layout.Entry](c.mem, layout.Ref(holder)); err != nil {
					return fmt.Errorf("the roll of ticket holders: %w", err)
				}
			}
		}
		return nil
	})
}

func (c *checker) keys() error {
	for _, o := range c.tables {
		if err := keys.Check(c.mem, o); err != nil {
			return fmt.Errorf("%s %q: %w", o.Kind, o.Name, err)
		}
	}
	return nil
}

// queues judges only those that nobody edited from before the entries were counted until after
// the links were followed. A queue whose editor died stays unjudged until it is rebuilt.
func (c *checker) queues() error {
	edits := map[layout.Offset]uint32{}
	for at := range c.names {
		if slices.ContainsFunc(c.doomed, func(e shm.Extent) bool { return e.Has(at) }) {
			delete(c.names, at)
			continue
		}
		h, err := c.mem.Head(at)
		if err != nil {
			return err
		}
		edits[at] = h.Edits.Load()
	}
	members := map[layout.Offset]uint32{}
	if err := arena.Entries(c.mem, func(e arena.Entry) { members[e.Queue.Load()]++ }); err != nil {
		return err
	}
	for at, name := range c.names {
		if err := c.queue(at, edits[at], members[at]); err != nil {
			if name != "" {
				return fmt.Errorf("queue %q: %w", name, err)
			}
			return fmt.Errorf("the queue at offset %d: %w", at, err)
		}
	}
	return nil
}

func (c *checker) queue(at layout.Offset, edits, members uint32) error {
	h, err := c.mem.Head(at)
	if err != nil {
		return err
	}
	hold := h.Owner.Load()
	if hold != 0 && !c.known(hold.Peer()) {
		return fault.Corruptf("its lock holds %#x", hold)
	}
	if edits%2 == 0 {
		err = c.links(at, h, members)
	} else if hold == 0 {
		err = fault.Corruptf("it is being edited without its lock")
	}
	if h.Edits.Load() != edits {
		return nil
	}
	return err
}

func (c *checker) links(at layout.Offset, h *layout.Head, members uint32) error {
	var linked uint32
	for _, chain := range []*layout.Chain{&h.Ordinary, &h.Exclusive} {
		var prev layout.Ref
		var order uint64
		cursor := chain.Cursor.Load()
		for ref := chain.First.Load(); ref != 0; linked++ {
			e := c.mem.Entry(ref)
			if e == nil || linked >= members || e.Queue.Load() != at || e.Prev.Load() != prev ||
				h.ChainOf(e.Traits.Load()) != chain || prev != 0 && int64(e.Order.Load()-order) <= 0 {
				return fault.Corruptf("its link to offset %d is wrong", ref.Offset())
			}
			if ref == cursor {
				cursor = 0
			}
			prev, order, ref = ref, e.Order.Load(), e.Next.Load()
		}
		if chain.Last.Load() != prev || cursor != 0 || prev != 0 && int64(h.Order.Load()-order) < 0 {
			return fault.Corruptf("its head disagrees with its links")
		}
	}
	if count := h.Count.Load(); linked != members || count != members {
		return fault.Corruptf("it counts %d entries and links %d, but %d belong to it", count, linked, members)
	}
	return nil
}
