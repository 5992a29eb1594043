package directory

import (
	"math/bits"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/txn"
)

// This file says who has an object open: one bit for each slot. Nobody clears the bits of a peer that has gone, which would
// take as long as it had objects. They stop counting when its desk is settled, and the slot's next peer enrols later than they were written.

// UsersTree returns the tree that has an object's [layout.Users], and their tag, which is no other object's.
func UsersTree(t *txn.Tx, object layout.Ref) (txn.Tree, uint32) {
	tag := uint32(object) * 0x9e3779b1
	tag ^= tag >> 16
	return txn.Tree{Root: &t.Mem.Header.Books.Users[tag%layout.UsersRoots]}, tag
}

// DeskOf returns a slot's desk, or an empty one.
func DeskOf(t *txn.Tx, slot int) *layout.Desk {
	d, err := heap.DeskOf(t.Mem, slot)
	if t.Fail(err); d == nil {
		return new(layout.Desk)
	}
	return d
}

// OwnerMark returns what [layout.Desk.Owner] holds for a peer.
func OwnerMark(id layout.PeerID) uint32 { return uint32(id.Serial()) | 1<<31 }

// OwnerOf returns the peer that has a slot's desk, or zero if that has gone or there is none.
func OwnerOf(t *txn.Tx, slot int) layout.PeerID {
	seat := t.Mem.Header.Seats[slot].Load()
	if seat == 0 || seat&layout.Gone != 0 || t.Get(&DeskOf(t, slot).Owner) != OwnerMark(seat.Peer()) {
		return 0
	}
	id := layout.NewPeerID(seat.Peer().Serial(), slot)
	if seat != layout.Seat(id) { // it is not alive, so a caller would wait for ever for it to lose the desk
		t.Fail(fault.Corruptf("seat %d holds %#x", slot, seat))
	}
	return id
}

// Keeps says whether a peer's openings count. They stop doing so in its Close, while it is still alive.
func Keeps(t *txn.Tx, id layout.PeerID) bool {
	return id != 0 && OwnerOf(t, id.Slot()) == id && t.GetWide(&DeskOf(t, id.Slot()).Since) != 0
}

// eachCounted visits the bits that count, as slots.
func eachCounted(t *txn.Tx, u *layout.Users, visit func(slot int) bool) bool {
	asOf := t.GetWide(&u.AsOf)
	for left := t.GetWide(&u.Bits); left != 0; left &= left - 1 {
		slot := (int(u.First) + bits.TrailingZeros64(left)) % layout.MaxPeers
		if since := t.GetWide(&DeskOf(t, slot).Since); since != 0 && since <= asOf && !visit(slot) {
			return false
		}
	}
	return true
}

// EachUser visits the slots that have an object open, until visit returns false. A peer
// that has gone is among them until its desk is settled, and [OwnerOf] gives zero for it.
func EachUser(t *txn.Tx, object layout.Ref, visit func(slot int) bool) {
	tree, tag := UsersTree(t, object)
	tree.Each(t, tag, func(ref layout.Ref) bool { return eachCounted(t, txn.At[layout.Users](t, ref), visit) })
}

// Used says whether there is such a slot.
func Used(t *txn.Tx, object layout.Ref) (used bool) {
	EachUser(t, object, func(int) bool { used = true; return false })
	return used
}

func firstOf(slot int) uint32 { return uint32(slot / layout.UsersWidth * layout.UsersWidth) }

// HasUsers says whether an object has a bit for a slot.
func HasUsers(t *txn.Tx, object layout.Ref, slot int) (found bool) {
	tree, tag := UsersTree(t, object)
	tree.Each(t, tag, func(ref layout.Ref) bool {
		found = txn.At[layout.Users](t, ref).First == firstOf(slot)
		return !found
	})
	return found
}

// AddUsers gives an object the bits for a slot and its neighbours, in a line that is the caller's alone.
func AddUsers(t *txn.Tx, ref, object layout.Ref, slot int, open bool) {
	tree, tag := UsersTree(t, object)
	u, bit := txn.At[layout.Users](t, ref), uint64(0)
	if open {
		bit = 1 << (slot % layout.UsersWidth)
	}
	t.PrepareNode(&u.Node, tag)
	u.First = firstOf(slot)
	for half := range 2 {
		t.Prepare(&u.AsOf[half], uint32(t.Number()>>(32*half)))
		t.Prepare(&u.Bits[half], uint32(bit>>(32*half)))
	}
	tree.Insert(t, txn.KeyOf(tag, ref))
}

// SetUser says whether an enrolled slot has an object open. It returns false if the object has no bit for it yet.
func SetUser(t *txn.Tx, object layout.Ref, slot int, open bool) (found bool) {
	tree, tag := UsersTree(t, object)
	tree.Each(t, tag, func(ref layout.Ref) bool {
		u := txn.At[layout.Users](t, ref)
		if found = u.First == firstOf(slot); !found {
			return true
		}
		set, bit := t.GetWide(&u.Bits), uint64(1)<<(slot%layout.UsersWidth)
		if !open {
			t.SetWide(&u.Bits, set&^bit)
			return false
		}
		if t.GetWide(&u.AsOf) < t.GetWide(&DeskOf(t, slot).Since) { // raising it must revive no bit
			set = 0
			eachCounted(t, u, func(slot int) bool { set |= 1 << (slot % layout.UsersWidth); return true })
			t.SetWide(&u.AsOf, t.Number())
		}
		t.SetWide(&u.Bits, set|bit)
		return false
	})
	return found
}

// WalkUsers visits every [layout.Users], with its tag.
func WalkUsers(t *txn.Tx, visit func(txn.Key)) {
	roots := &t.Mem.Header.Books.Users
	for i := range roots {
		txn.Tree{Root: &roots[i]}.Walk(t, func(k txn.Key) {
			u := txn.At[layout.Users](t, k.Ref())
			if int(k.Tag()%layout.UsersRoots) != i || u.First%layout.UsersWidth != 0 || u.First >= layout.MaxPeers || t.GetWide(&u.AsOf) > t.Number() {
				t.Fail(fault.Corruptf("the record of openings at offset %d is damaged", k.Ref().Offset()))
			}
			visit(k)
		})
	}
}
