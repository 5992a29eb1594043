// Package arena finds the entries of a segment without following any queue's links. It takes no lock,
// so it serves whoever must not wait: a repairer, a retirer, a checker and an observer.
//
// Blocks that nobody needs are freed, so a peer calls this within a visit (package peer), and an observer checks the heap's revision afterwards.
package arena

import (
	"cmp"
	"errors"
	"slices"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// Block returns the block that ref refers to.
func Block(m *shm.Mapping, ref layout.Ref) (*layout.Block, error) {
	b, err := shm.At[layout.Block](m, ref)
	if errors.Is(err, fault.ErrCorrupt) || err == nil && b.Self != ref {
		return nil, fault.Corruptf("the block of entries at offset %d is damaged", ref.Offset())
	}
	return b, err
}

// NewBlock adds a block that belongs to owner.
func NewBlock(m *shm.Mapping, heap shm.Allocator, owner layout.PeerID) (b *layout.Block, err error) {
	err = heap.Lay(shm.SizeOf[layout.Block](), func(ref layout.Ref) (err error) {
		if b, err = shm.At[layout.Block](m, ref); err == nil {
			addBlock(m, b, ref, owner)
		}
		return err
	})
	return b, err
}

func addBlock(m *shm.Mapping, b *layout.Block, ref layout.Ref, owner layout.PeerID) {
	b.Self = ref
	b.Owner.Store(owner)
	for i := range b.Entries {
		b.Entries[i].Block = ref
	}
	for {
		next := m.Header.Blocks.Load()
		b.Next.Store(next)
		if m.Header.Blocks.CompareAndSwap(next, ref) {
			killpoint.At("block/added")
			return
		}
	}
}

// Blocks visits every block.
func Blocks(m *shm.Mapping, visit func(*layout.Block)) error { return BlocksWhile(m, always, visit) }

// BlocksWhile is [Blocks] for as long as wanted returns true.
func BlocksWhile(m *shm.Mapping, wanted func() bool, visit func(*layout.Block)) error {
	// A circle meets the landmark again, which moves on after each power of two steps.
	var landmark layout.Ref
	for ref, steps := m.Header.Blocks.Load(), 1; ref != 0 && wanted(); steps++ {
		if ref == landmark {
			return fault.Corruptf("the blocks of entries run in a circle")
		}
		if steps&(steps-1) == 0 {
			landmark = ref
		}
		b, err := Block(m, ref)
		if err != nil {
			return err
		}
		visit(b)
		ref = b.Next.Load()
	}
	return nil
}

// Entry is an entry and its place.
type Entry struct {
	*layout.Entry
	Ref layout.Ref
}

// EntryOf returns entry i of a block.
func EntryOf(b *layout.Block, i int) Entry { return Entry{&b.Entries[i], b.Self + 1 + layout.Ref(i)} }

// Index returns where e is in its block. It is in range even if e is damaged.
func (e Entry) Index() int { return int((e.Ref - e.Block - 1) % layout.BlockEntries) }

// InBlock visits the entries of b that have ever been used.
func InBlock(b *layout.Block, visit func(Entry)) {
	for i := range int(min(b.Used.Load(), layout.BlockEntries)) {
		visit(EntryOf(b, i))
	}
}

// Entries visits every entry that has ever been used.
func Entries(m *shm.Mapping, visit func(Entry)) error {
	return Blocks(m, func(b *layout.Block) { InBlock(b, visit) })
}

// Snapshot is what an entry held at one moment.
type Snapshot struct {
	Entry      Entry
	State      layout.State
	Traits     layout.Traits
	Queue      layout.Offset
	LockOf     layout.Offset
	Order, Key uint64
	Since      uint64
}

// Read copies e. If e is reused meanwhile, the copy may mix two waits of one peer.
func (e Entry) Read() Snapshot {
	return Snapshot{
		Entry: e, Queue: e.Queue.Load(), State: e.State.Load(), Traits: e.Traits.Load(),
		LockOf: e.LockOf.Load(), Order: e.Order.Load(), Key: e.Key.Load(), Since: e.Since.Load(),
	}
}

// Linked returns the entries that belong to the queue at an offset, oldest first.
func Linked(m *shm.Mapping, at layout.Offset) (linked []Snapshot, err error) {
	err = Entries(m, func(e Entry) {
		if e.Queue.Load() != at {
			return
		}
		if s := e.Read(); s.Queue == at {
			linked = append(linked, s)
		}
	})
	SortByOrder(linked)
	return linked, err
}

// SortByOrder puts the entries of one queue oldest first. Order may have wrapped round.
func SortByOrder(entries []Snapshot) {
	slices.SortFunc(entries, func(a, b Snapshot) int { return cmp.Compare(int64(a.Order-b.Order), 0) })
}
