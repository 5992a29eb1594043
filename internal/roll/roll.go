// Package roll lists who holds a ticket for which lock. A ticket alone is anonymous: it cannot tell a holder
// that is slow from one that has left, nor lead to one that is parked. The roll takes no lock, and a
// search reads only one lock's path through it.
package roll

import (
	"math/bits"
	"time"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// maxDepth has room for several tickets of every peer, and ends a path that damage has bent into a circle.
const maxDepth = 1024

var errFull = fault.NoSpacef("the roll of ticket holders is full")

// The parts of a [layout.Holder].
const (
	serialShift, lockShift = 32, 54

	lockBits   = ^layout.Holder(1<<lockShift - 1)
	serialBits = (1<<lockShift - 1) &^ layout.Holder(1<<serialShift-1)
)

func hash(lock layout.Offset) uint64 {
	h := uint64(lock) * 0x9e3779b97f4a7c15
	return h ^ h>>32
}

func tagOf(lock layout.Offset) layout.Holder { return layout.Holder(hash(lock)) & lockBits }

func serialOf(id layout.PeerID) layout.Holder {
	return layout.Holder(id.Serial()) << serialShift & serialBits
}

// Node returns the node that a link refers to.
func Node(m *shm.Mapping, ref layout.Ref) (*layout.Roll, error) {
	node, err := shm.At[layout.Roll](m, ref)
	if err == nil && node.Self != ref {
		return nil, fault.Corruptf("the roll of ticket holders is damaged at offset %d", ref.Offset())
	}
	return node, err
}

// walk visits the listings on a lock's path. Unless visit returns false, it returns the empty link at the end, if there is one.
func walk(m *shm.Mapping, lock layout.Offset, visit func(*layout.Listing) bool) (*layout.Word32[layout.Ref], error) {
	h := hash(lock)
	node := &m.Header.Roll[h%layout.RollRoots]
	for range maxDepth {
		for i := range node.Listings {
			if !visit(&node.Listings[i]) {
				return nil, nil
			}
		}
		h = bits.RotateLeft64(h, -2)
		link := &node.Children[h%4]
		ref := link.Load()
		if ref == 0 {
			return link, nil
		}
		var err error
		if node, err = Node(m, ref); err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// entryOf returns the entry that a listing names, or else frees the listing, since its peer has gone.
// A peer that has gone lists nothing again, so a late swap cannot take a live one off the roll.
func entryOf(m *shm.Mapping, l *layout.Listing, holder layout.Holder) (arena.Entry, bool, error) {
	ref := layout.Ref(holder)
	e, err := shm.At[layout.Entry](m, ref)
	if err != nil {
		return arena.Entry{}, false, err
	}
	if owner := e.State.Load().Owner(); serialOf(owner) == holder&serialBits && m.Header.Alive(owner) {
		return arena.Entry{Entry: e, Ref: ref}, true, nil
	}
	l.Holder.CompareAndSwap(holder, 0)
	return arena.Entry{}, false, nil
}

// Member is a ticket holder's side of its listing. The zero value has none, and its methods do nothing.
type Member struct {
	listing *layout.Listing
	latest  time.Duration // the longest that it has been missed
}

// Listed says whether it has one.
func (m *Member) Listed() bool { return m.listing != nil }

// Join lists an entry of self that waits for a lock. If the segment is full, it returns ErrNoSpace.
func Join(m *shm.Mapping, heap shm.Allocator, lock layout.Offset, self layout.PeerID, e layout.Ref) (Member, error) {
	var mine *layout.Listing
	claim := func(l *layout.Listing) bool {
		if l.Holder.Load() == 0 && l.Holder.CompareAndSwap(0, tagOf(lock)|serialOf(self)|layout.Holder(e)) {
			mine = l
		}
		return mine == nil
	}
	evict := func(l *layout.Listing) bool {
		if holder := l.Holder.Load(); holder != 0 {
			_, _, _ = entryOf(m, l, holder) // damage is for that lock's users to find
		}
		return claim(l)
	}
	end, err := walk(m, lock, claim)
	if end != nil {
		end, err = walk(m, lock, evict)
	}
	for ; end != nil && err == nil; end, err = walk(m, lock, claim) {
		err := heap.Lay(shm.SizeOf[layout.Roll](), func(ref layout.Ref) error { return extend(m, lock, end, ref) })
		if err != nil {
			return Member{}, err
		}
	}
	if mine == nil {
		if err == nil {
			err = errFull
		}
		return Member{}, err
	}
	killpoint.At("roll/joined")
	mine.Lateness.Put(0)
	return Member{listing: mine}, nil
}

// extend adds a node at the end of a lock's path.
func extend(m *shm.Mapping, lock layout.Offset, end *layout.Word32[layout.Ref], ref layout.Ref) error {
	node, err := shm.At[layout.Roll](m, ref)
	if err != nil {
		return err
	}
	for node.Self = ref; end != nil && !end.CompareAndSwap(0, ref); {
		end, err = walk(m, lock, func(*layout.Listing) bool { return true })
	}
	killpoint.At("roll/extended")
	if end == nil && err == nil {
		return errFull
	}
	return err
}

// Nodes visits every node, the roots first.
func Nodes(m *shm.Mapping, visit func(*layout.Roll) error) error {
	var pending []*layout.Roll
	for i := range m.Header.Roll {
		pending = append(pending, &m.Header.Roll[i])
	}
	for seen := map[layout.Ref]bool{}; len(pending) > 0; pending = pending[1:] {
		if err := visit(pending[0]); err != nil {
			return err
		}
		for i := range pending[0].Children {
			ref := pending[0].Children[i].Load()
			if ref == 0 {
				continue
			}
			node, err := Node(m, ref)
			if err != nil {
				return err
			}
			if seen[ref] {
				return fault.Corruptf("the roll of ticket holders runs in a circle")
			}
			seen[ref], pending = true, append(pending, node)
		}
	}
	return nil
}

// Purge frees the listings of every peer that has gone, and of a caller that is closing, so that nothing leads to their entries.
func Purge(m *shm.Mapping, closing layout.PeerID) error {
	return Nodes(m, func(node *layout.Roll) (err error) {
		for i := 0; i < len(node.Listings) && err == nil; i++ {
			l := &node.Listings[i]
			holder := l.Holder.Load()
			if holder == 0 {
				continue
			}
			var e arena.Entry
			if e, _, err = entryOf(m, l, holder); e.Entry != nil && e.State.Load().Owner() == closing {
				l.Holder.CompareAndSwap(holder, 0)
			}
		}
		return err
	})
}

// Leave gives up the listing, before its entry is put to another use.
func (m *Member) Leave() {
	if m.Listed() {
		m.listing.Holder.Put(0)
		killpoint.At("roll/left")
	}
}

// Call visits the listed holders of a lock's tickets, until visit returns false. Any may have left since.
func Call(m *shm.Mapping, lock layout.Offset, visit func(*layout.Listing, arena.Entry) bool) (err error) {
	tag := tagOf(lock)
	_, damage := walk(m, lock, func(l *layout.Listing) bool {
		holder := l.Holder.Load()
		if holder == 0 || holder&lockBits != tag {
			return true
		}
		e, live, damage := entryOf(m, l, holder)
		if err = damage; !live || e.State.Load()&layout.Waiting == 0 || e.LockOf.Load() != lock {
			return err == nil
		}
		return visit(l, e)
	})
	if err == nil {
		return damage
	}
	return err
}
