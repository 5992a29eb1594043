package arena

import (
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// This file finds the entries that are in use, without a look at the blocks of waiters that have gone.
//
// Each peer chains its busy blocks from its Life. It adds one only at the front, and takes one out with one store
// that leaves the block's own link alone. So a reader may come to a block twice, but misses none that stays busy.

// BusyOf visits the blocks in which a peer may have entries in use, and perhaps others,
// for as long as wanted returns true.
func BusyOf(m *shm.Mapping, id layout.PeerID, wanted func() bool, visit func(*layout.Block)) error {
	if whole, err := FollowChain(m, id, wanted, visit); whole || err != nil {
		return err
	}
	return BlocksWhile(m, wanted, visit)
}

// Busy is [BusyOf] for every live peer.
func Busy(m *shm.Mapping, wanted func() bool, visit func(*layout.Block)) error {
	h := m.Header
	for slot := range h.Seats {
		if id := layout.PeerID(h.Seats[slot].Load()); id == 0 || !h.Alive(id) {
			continue
		} else if whole, err := FollowChain(m, id, wanted, visit); err != nil {
			return err
		} else if !whole {
			return BlocksWhile(m, wanted, visit)
		}
	}
	return nil
}

// FollowChain is the quick half of [BusyOf]. It returns false if the peer keeps no chain, or if damage or its owner's haste leaves that without an end.
func FollowChain(m *shm.Mapping, id layout.PeerID, wanted func() bool, visit func(*layout.Block)) (whole bool, err error) {
	if !m.Header.Indexed(id) {
		return false, nil
	}
	steps := min(m.Header.Top.Load(), m.MaxSize()) / shm.SizeOf[layout.Block]()
	for ref := layout.Ref(m.Header.Lives[id.Slot()].Busy().Load()); ref != 0 && wanted(); steps-- {
		b, err := Block(m, ref)
		if err != nil || steps == 0 {
			return false, err
		}
		visit(b)
		if ref = b.NextBusy.Load(); b.Owner.Load() != id { // it has been given up, and may be in another's chain
			return false, nil
		}
	}
	return true, nil
}

// InUse visits, once each, the entries that have been Waiting since before the call, and perhaps others.
func InUse(m *shm.Mapping, visit func(Entry)) error {
	seen := map[layout.Ref]bool{}
	return Busy(m, always, func(b *layout.Block) {
		if !seen[b.Self] {
			seen[b.Self] = true
			InBlock(b, visit)
		}
	})
}

func always() bool { return true }

// Waiting returns a queue's waiters, in no order. It follows the
// queue's links if they keep still, and otherwise searches all that are in use.
func Waiting(m *shm.Mapping, head *layout.Head, at layout.Offset) (waiting []Snapshot, err error) {
	gather := func(e Entry) {
		if s := e.Read(); s.Queue == at && s.State&layout.Waiting != 0 {
			waiting = append(waiting, s)
		}
	}
	for range 3 {
		if followLinks(m, head, at, gather) {
			return waiting, nil
		}
		waiting = waiting[:0]
	}
	err = InUse(m, gather)
	return waiting, err
}

// followLinks says whether what it visited was the whole queue.
func followLinks(m *shm.Mapping, head *layout.Head, at layout.Offset, visit func(Entry)) bool {
	edits := head.Edits.Load()
	left := min(layout.Offset(head.Count.Load()), min(m.Header.Top.Load(), m.MaxSize())/layout.Line)
	for _, chain := range [...]*layout.Chain{&head.Ordinary, &head.Exclusive} {
		for ref := chain.First.Load(); ref != 0; left-- {
			e := m.Entry(ref)
			if e == nil || left == 0 || e.Queue.Load() != at || head.Edits.Load() != edits {
				return false
			}
			visit(Entry{e, ref})
			ref = e.Next.Load()
		}
	}
	return left == 0 && edits%2 == 0 && head.Edits.Load() == edits
}
