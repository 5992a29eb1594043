package arena

import (
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// This file passes blocks from one peer to another, and out of the segment.

// Adopt makes self the owner of a block that has no live one, unless that is being culled.
func Adopt(h *layout.Header, b *layout.Block, self layout.PeerID) bool {
	owner := b.Owner.Load()
	// The mark is read after its maker is known to be gone.
	if h.Alive(owner) || b.Ordinal.Load() == layout.Culled || !b.Owner.CompareAndSwap(owner, self) {
		return false
	}
	killpoint.At("block/adopted")
	return true
}

// Disown gives up a block that has no entry in use. To every release, self's serial in another slot is a peer that has gone.
func Disown(b *layout.Block, self layout.PeerID) {
	b.Owner.Store(self ^ 1)
	killpoint.At("block/disowned")
}

// Cull takes the blocks that nobody needs out of the segment's list, and returns them. Others may be
// visiting them still. hinted says whether a card names a block. Only one peer at a time may call it.
func Cull(m *shm.Mapping, self layout.PeerID, hinted func() map[layout.Ref]bool) (culled []layout.Ref, err error) {
	h := m.Header
	taken := map[layout.Ref]*layout.Block{}
	spared := hinted()
	early := retiring(h) // the search passes over that peer's blocks
	err = Blocks(m, func(b *layout.Block) {
		owner := b.Owner.Load()
		if !spared[b.Self] && h.Seats[owner.Slot()].Load().Peer() != owner && b.Owner.CompareAndSwap(owner, self) {
			taken[b.Self] = b
		}
	})
	spared = hinted() // only a block's owner makes a card name it
	chained := retiring(h)
	if early || chained {
		h.Books.Idle.Store(layout.Yes)
	}
	for ref, b := range taken {
		linked := false
		InBlock(b, func(e Entry) { linked = linked || e.Queue.Load() != 0 })
		if err != nil || linked || spared[ref] || chained {
			Disown(b, self)
			delete(taken, ref)
		} else {
			b.Ordinal.Store(layout.Culled)
			killpoint.At("cull/marked")
		}
	}
	if len(taken) == 0 {
		return nil, err
	}
	h.Books.Culls.Add(1)
	// New blocks come only at the front, so only there can a swap fail.
	for link := &h.Blocks; len(culled) < len(taken); {
		ref := link.Load()
		b, err := Block(m, ref)
		switch {
		case err != nil:
			return culled, err
		case taken[ref] == nil:
			link = &b.Next
		case link.CompareAndSwap(ref, b.Next.Load()):
			culled = append(culled, ref)
			killpoint.At("cull/unlinked")
		}
	}
	return culled, nil
}

// retiring says whether a peer that has gone still has its seat. Its chain of busy blocks may lead to any orphan.
func retiring(h *layout.Header) bool {
	for slot := range h.Seats {
		if h.Seats[slot].Load()&layout.Gone != 0 {
			return true
		}
	}
	return false
}
