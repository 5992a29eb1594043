package apitest

import (
	"bytes"
	"fmt"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/specimen"
	"github.com/waitq/waitq/internal/txn"
	"github.com/waitq/waitq/shmnet"
	"github.com/waitq/waitq/shmsync"
)

// This file is the damage to a sealed segment that has once led to a hang, or to a write to a file that was then refused.

// sealedPair returns two peers of a sealed segment, of which the first has the queue "jobs" open.
func sealedPair(t *testing.T) (a, b *waitq.Segment) {
	path := testproc.SegmentPath(t)
	a, b = open(t, path), open(t, path, waitq.Temporary())
	queue(t, a, "jobs")
	queue(t, b, "temporary")
	return a, b
}

func findsDamage(t *testing.T, call func() error) {
	specimen.Watch(t, func() { assert.ErrorIs(t, call(), waitq.ErrCorrupt) })
}

func TestCreatingInASegmentThatHasLostItsSeal(t *testing.T) {
	a, _ := sealedPair(t)
	headerOf(a).Books.Sealed.Store(layout.No)
	findsDamage(t, func() error { return errorOf(a.Queue("new")) })
}

func TestSealingASegmentThatHasLostItsSeal(t *testing.T) {
	a, b := sealedPair(t)
	table := must(shmsync.OpenLockTable(a, "keys"))
	require.True(t, must(shmsync.OpenLockTable(b, "keys")).TryLock("key"))
	headerOf(a).Books.Sealed.Store(layout.No)
	headerOf(a).Lives[b.Self().Slot()].Badge().Store(0) // as if it were of an earlier release
	findsDamage(t, func() error { return table.Lock(t.Context(), "key") })
}

func TestUserWhoseSeatIsDamaged(t *testing.T) {
	calls := map[string]func(*waitq.Segment) error{
		"Delete": func(seg *waitq.Segment) error { return seg.Delete("temporary") },
		"Listen": func(seg *waitq.Segment) error { return errorOf(shmnet.Listen(seg, "api")) },
	}
	for name, call := range calls {
		for _, bit := range []layout.Seat{2, layout.Joining, 1 << 60} {
			a, b := sealedPair(t)
			must(shmnet.Listen(b, "api"))
			seat := &headerOf(a).Seats[b.Self().Slot()]
			seat.Store(seat.Load() ^ bit)
			t.Run(name, func(t *testing.T) { findsDamage(t, func() error { return call(a) }) })
		}
	}
}

func TestPeerThatHasLostItsOwnDesk(t *testing.T) {
	for name, call := range map[string]func(*waitq.Segment) error{
		"Delete": func(seg *waitq.Segment) error { return seg.Delete("temporary") },
		"Lookup": func(seg *waitq.Segment) error { return errorOf(seg.Lookup(layout.KindQueue, "temporary")) },
	} {
		t.Run(name, func(t *testing.T) {
			a, _ := sealedPair(t)
			// The one bit that the object has is to be a's, and a's desk another's.
			usersOf(t, a, "temporary").Bits[0].Store(1 << a.Self().Slot())
			must(heap.DeskOf(viewOf(a).Mem, a.Self().Slot())).Owner.Store(1<<31 | 99)
			findsDamage(t, func() error { return call(a) })
		})
	}
}

func usersOf(t *testing.T, seg *waitq.Segment, name string) (users *layout.Users) {
	mem := viewOf(seg).Mem
	require.NoError(t, txn.View(mem, &mem.Header.Books.Revision, func(tx *txn.Tx) {
		tree, tag := directory.UsersTree(tx, directory.Search(tx, name, false).Object)
		users = txn.At[layout.Users](tx, tree.First(tx, tag).Ref())
	}))
	return users
}

func TestSealingBesideAnUnknownFeature(t *testing.T) {
	seg := open(t, testproc.SegmentPath(t), waitq.Temporary())
	headerOf(seg).Required.Store(4)
	specimen.Watch(t, func() { assert.ErrorIs(t, errorOf(seg.Queue("temporary")), waitq.ErrVersion) })
	assert.EqualValues(t, 4, headerOf(seg).Required.Load())
}

func TestOpenRefusesWhatRecoveryWouldMeetAndLeavesItUnchanged(t *testing.T) {
	type parts struct {
		header *layout.Header
		desk   *layout.Desk
		busy   *layout.Block
	}
	saved := specimen.Unpack(t, sealedFixture+".segment.gz")
	for name, damage := range map[string]func(parts){
		"a log outside the file":         func(p parts) { p.desk.Log.Domain.Store(1 << 40) },
		"a log without an author":        func(p parts) { p.desk.Log.Domain.Store(shm.HeapRevision); p.desk.Log.Revision.Store(0) },
		"openings without an owner":      func(p parts) { p.desk.Owner.Store(0) },
		"a chain that leaves the blocks": func(p parts) { p.busy.NextBusy.Store(p.busy.Self + 1) },
		"a listing without an entry":     func(p parts) { p.header.Roll[0].Listings[0].Holder.Store(1 << 45) },
	} {
		t.Run(name, func(t *testing.T) {
			path, image := testproc.SegmentPath(t), edited(saved, func(*layout.Header) {})
			h := shm.As[layout.Header](image)
			life := &h.Lives[ownerID.Slot()]
			at := func(note *layout.Word32[uint32]) []byte { return image[layout.Ref(note.Load()).Offset():] }
			damage(parts{h, shm.As[layout.Desk](at(life.Desk())), shm.As[layout.Block](at(life.Busy()))})
			require.NoError(t, os.WriteFile(path, image, 0o600))
			assert.ErrorIs(t, openError(path), waitq.ErrCorrupt)
			assert.True(t, bytes.Equal(image, readFile(t, path)), "the file has changed")
		})
	}
}

// A card begins with its own Ref, as a block does, and has its peer where a block has its owner.
func TestOpenRefusesAFalseBlockAndLeavesItUnchanged(t *testing.T) {
	type parts struct {
		seat *layout.Word64[layout.Seat]
		life *layout.Life
		card *layout.Card
	}
	for name, damage := range map[string]func(parts){
		"a chain to a card": func(p parts) { p.life.Busy().Store(uint32(p.card.Self.Load())) },
		"a hint of a card":  func(p parts) { p.card.Block.Store(p.card.Self.Load()) },
		"a broken chain of a peer that is half retired": func(p parts) {
			p.seat.Store(p.seat.Load() | layout.Gone)
			p.life.Busy().Store(1)
		},
	} {
		for _, sealed := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", sealed: ", sealed), func(t *testing.T) {
				original := testproc.SegmentPath(t)
				seg := open(t, original)
				if queue(t, seg, "jobs"); sealed {
					seg.Release("jobs")
					require.NoError(t, seg.Delete("jobs"))
				}
				image, slot := readFile(t, original), seg.Self().Slot()
				h := shm.As[layout.Header](image)
				require.Equal(t, sealed, h.Sealed())
				card := shm.As[layout.Card](image[h.Cards[slot].Load().Offset():])
				card.Self.Store(h.Cards[slot].Load()) // sealing has changed it
				damage(parts{&h.Seats[slot], &h.Lives[slot], card})
				path := testproc.SegmentPath(t)
				require.NoError(t, os.WriteFile(path, image, 0o600))
				assert.ErrorIs(t, openError(path), waitq.ErrCorrupt)
				assert.True(t, bytes.Equal(image, readFile(t, path)), "the file has changed")
			})
		}
	}
}
