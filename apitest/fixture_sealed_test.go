package apitest

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/roll"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/specimen"
	"github.com/waitq/waitq/internal/verify"
	"github.com/waitq/waitq/shmnet"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/topic"
)

// sealedFixture is a sealed segment of format 1 with every scene in it, and a list of where its
// fields were. Every later release must pass the tests of this file with both unchanged.
const sealedFixture = "testdata/format1-sealed"

// casualtyID is the peer that was killed, and retired, before the copy was made.
const casualtyID waitq.PeerID = 68<<12 | 3

// The users' objects of the sealed fixture.
var (
	lastingNames = []string{
		"variable", "raw ☃", "queue", "mutex", "read", "written", "cond", "table", "semaphore", "twice", "for all", "barrier",
		"timer", "pipe", "mailbox", "stopped", "left locked", "crowded", "of a high slot", "before the sealing",
		"blob 1", "blob 3", "blob 5", "blob 7", "keys", "left keys", "news", "frames",
	}
	temporaryNames = []string{"temporary queue", "temporary variable", "api", "idle", "bulk"}
)

func copyOfSealed(t *testing.T) *specimen.Specimen {
	return specimen.Unpack(t, sealedFixture+".segment.gz").Copy(t)
}

func fieldsIn(s *specimen.Specimen) []string {
	a := s.Survey()
	types := []reflect.Type{reflect.TypeFor[layout.LockTable]()} // of which a survey has only pieces
	for _, part := range slices.Concat(a.Root, a.Objects) {
		types = append(types, part.Type)
	}
	return specimen.Fields(types...)
}

// This covers the fields that are zero in the fixture, or only hints. A new field may take reserved bytes.
func TestSealedFixtureHasEveryFieldInItsPlace(t *testing.T) {
	if *newSealedFixture != "" {
		saveSealedFixture(t, *newSealedFixture)
	}
	today := fieldsIn(copyOfSealed(t))
	saved := strings.Split(strings.TrimSpace(string(readFile(t, sealedFixture+".fields"))), "\n")
	assert.Empty(t, slices.DeleteFunc(saved, func(field string) bool { return slices.Contains(today, field) }))
}

// These last only for a moment, or need a full segment, so the fixture cannot show them.
func TestValuesThatTheSealedFixtureLacks(t *testing.T) {
	assert.EqualValues(t, 1, layout.Sealing)
	assert.EqualValues(t, 2, layout.BarredForNow)
	assert.EqualValues(t, 1025, layout.GuestAuthor)
	assert.EqualValues(t, 1<<28, layout.Crowded)
	assert.EqualValues(t, 1<<30, layout.Unrecorded)
	assert.EqualValues(t, 1, layout.HeadVisit)
	assert.EqualValues(t, 1<<12, layout.EntryVisit)
	assert.EqualValues(t, 8, shape.Copying)
	var life layout.Life
	for i, note := range map[int]*layout.Word32[uint32]{0: life.Seen(), 5: life.Visits(), 6: life.Loose(), 7: life.Building()} {
		assert.EqualValues(t, 8*i+4, uintptr(unsafe.Pointer(note))-uintptr(unsafe.Pointer(&life)))
	}
}

func TestSealedFixtureBeforeAnyPeerOpensIt(t *testing.T) {
	s := copyOfSealed(t)
	h := s.Mem.Header
	require.NoError(t, verify.Segment(s.Mem, nil))
	assert.EqualValues(t, 2, h.Required.Load())
	assert.EqualValues(t, guestID.Slot()+1, h.Books.Revision.Load()&layout.Author)
	assert.True(t, h.Badged(layout.PeerID(ownerID)) && h.Indexed(layout.PeerID(ownerID)))
	assert.NotZero(t, h.Lives[ownerID.Slot()].Badge().Load()&layout.Enrolled)
	assert.Equal(t, layout.BarredForGood, h.Cards[layout.MaxPeers-1].Load())
	assert.Equal(t, h.Books.Spills.Load()+1, h.Books.Swept.Load(), "or else Check would pass over a leak")

	var runs [][2]layout.Offset
	require.NoError(t, heap.Each(s.Mem, func(r heap.Run) { runs = append(runs, [2]layout.Offset{r.Size, r.Hole().Size}) }))
	if shm.Page == 4096 {
		assert.Equal(t, [][2]layout.Offset{{64, 0}, {256, 0}, {200_192, 196_608}, {5248, 0}, {20_224, 0}}, runs)
	}

	tickets := 0
	require.NoError(t, roll.Call(s.Mem, must(directory.Find(s.Mem, "crowded")).At, func(*layout.Listing, arena.Entry) bool { tickets++; return true }))
	assert.Equal(t, 16, tickets)

	news, frames := must(shape.DecodeTopic(memoryOf(t, s, "news"))), must(shape.DecodeTopic(memoryOf(t, s, "frames")))
	assert.Equal(t, []shape.Seq{65, 111, 108, 151}, []shape.Seq{news.Oldest, news.Next, frames.Oldest, frames.Next})
	assert.EqualExportedValues(t, []shape.SubscriberState{
		{Peer: guestID, Seat: 0, Lossy: true, Behind: 110, Missed: 64, Bytes: 5424},
		{Peer: guestID, Seat: 1, Behind: 29, Bytes: 3376, Awaited: true},
		{Peer: ownerID, Seat: 2},
		{Peer: ownerID, Seat: 3, Lossy: true},
	}, news.Subscribers)
	assert.Equal(t, []shape.HoldState{{Peer: ownerID, Bytes: 1040}}, news.Wants)
	assert.Equal(t, []shape.HoldState{{Peer: guestID, Bytes: 216}, {Peer: casualtyID, Bytes: 216}}, frames.Claims)
	assert.Equal(t, []shape.HoldState{{Peer: guestID, Bytes: 128}, {Peer: casualtyID, Bytes: 64}}, frames.Pins)
}

func memoryOf(t *testing.T, s *specimen.Specimen, name string) []byte {
	all := must(directory.Objects(s.Mem))
	i := slices.IndexFunc(all, func(o directory.Info) bool { return o.Name == name })
	require.NotEqual(t, -1, i, "there is no %q", name)
	return must(all[i].Memory(s.Mem))
}

// No later peer can be an end of a saved connection, so this reads them as an end does.
func TestSealedFixtureHasEveryUnreadByte(t *testing.T) {
	type flow struct {
		read, written int
		levels        shape.Levels
		flags         shape.Tip
	}
	s, unused := copyOfSealed(t), flow{levels: 1}
	for name, want := range map[string]struct {
		listener string
		accepted bool
		flows    [2]flow
	}{
		"8193.1":   {"api", true, [2]flow{{1500, 3000, 1, 0}, {0, 100, 1, 0}}},
		"8193.2":   {"api", true, [2]flow{{0, 10, 1, shape.Shut}, {0, 26_000, 0b111, 0}}},
		"8193.3":   {"api", true, [2]flow{{0, 20, 1, shape.Shut}, {0, 0, 1, shape.Deaf}}},
		"8193.4":   {"api", true, [2]flow{unused, unused}},
		"8193.5":   {"api", false, [2]flow{{0, 30, 1, 0}, unused}},
		"8193.6":   {"api", false, [2]flow{{0, 3000, 0b10, 0}, unused}},
		"8193.7":   {"gone", false, [2]flow{{0, 0, 1, shape.Deaf}, {0, 0, 1, shape.Reset}}},
		"8193.8":   {"bulk", true, [2]flow{{250_000, 700_000, 0b11100, 0}, unused}},
		"278531.1": {"api", false, [2]flow{{0, 40, 1, 0}, unused}},
	} {
		c := shm.As[shape.Connection](memoryOf(t, s, name))
		state := must(c.State())
		assert.Equal(t, name, c.Name())
		assert.Equal(t, want.listener, state.Listener, name)
		assert.Equal(t, want.accepted, state.Accepted, name)
		assert.Equal(t, ownerID, c.Peers[shape.Acceptor], name)
		for side, w := range want.flows {
			f := &c.Flows[side]
			require.Equal(t, shape.NewTip(shape.Place(w.written), w.levels)|w.flags, f.Tip.Load(), name)
			assert.True(t, bytes.Equal(pattern(w.read, w.written-w.read), unreadIn(t, s, f)), name)
		}
	}
}

func unreadIn(t *testing.T, s *specimen.Specimen, f *shape.Flow) (unread []byte) {
	for at, tip := f.Read.Load(), f.Tip.Load(); at != tip.End(); {
		level, n, err := f.Stretch(tip, at)
		require.NoError(t, err)
		ring := f.Inline[:]
		if level > 0 {
			ring = must(s.Mem.Body(f.Rings[level-1].Load().Offset(), level.AnnexSize()))[layout.Line:]
		}
		start := int(at) % len(ring)
		piece := ring[start:min(start+n, len(ring))]
		unread, at = append(unread, piece...), at.Add(len(piece))
	}
	return unread
}

func TestSealedFixtureWhileItsPeersLive(t *testing.T) {
	s, ctx := copyOfSealed(t), testproc.Context(t)
	s.Revive()
	seg := open(t, s.Path, waitq.NoCreate())
	require.NoError(t, seg.Check())
	require.ElementsMatch(t, slices.Concat(lastingNames, temporaryNames), namesIn(seg))
	assert.Len(t, seg.Peers(), 21)
	assert.Equal(t, "fixture", seg.Peers()[0].Command)
	assert.False(t, seg.Alive(casualtyID))

	for name, user := range map[string]string{"variable": "PID 100", "blob 1": "PID 101", "of a high slot": "PID 165"} {
		err := seg.Delete(name)
		assert.ErrorIs(t, err, waitq.ErrInUse)
		assert.ErrorContains(t, err, user)
	}
	assert.EqualValues(t, 8, variable[fixtureVar](t, seg, "temporary variable").Count.Load())
	assert.ErrorContains(t, errorOf(waitq.Var[[152]byte](seg, "temporary variable")), "field Head", "its note is lost")
	assert.Equal(t, 1, queue(t, seg, "temporary queue").Len())
	assert.Equal(t, ownerID, must(shmsync.OpenMutex(seg, "crowded")).Holder())
	assert.True(t, must(shmsync.OpenMutex(seg, "left locked")).OwnerDied())
	assert.False(t, must(shmsync.OpenRWMutex(seg, "read")).TryLock())
	assert.EqualValues(t, 4, must(shmsync.OpenSemaphore(seg, "semaphore", 7)).Available())

	table := must(shmsync.OpenLockTable(seg, "keys"))
	for _, key := range writtenKeys {
		assert.False(t, table.TryRLock(key) || table.OwnerDied(key), "%.20q", key)
	}
	assert.True(t, !table.TryLock("read") && table.TryRLock("read"))
	assert.False(t, table.TryRLock("awaited"), "a writer waits for it")
	assert.True(t, table.TryLock("died") && table.OwnerDied("died"))
	assert.True(t, table.TryLock("spare 1") && !table.OwnerDied("spare 1"))

	assert.ErrorIs(t, errorOf(shmnet.Listen(seg, "api")), syscall.EADDRINUSE)
	assert.ErrorIs(t, errorOf(shmnet.Dial(ctx, seg, "gone")), syscall.ECONNREFUSED)
	assert.Equal(t, ownerID, must(shmnet.Dial(ctx, seg, "api")).Peer())
	assert.Equal(t, []string{"8193.5", "8193.6", "278531.1"}, backlogOf(t, s, "api", 4)[:3])

	news, frames := must(topic.Open(seg, "news", smallTopic)), must(topic.Open(seg, "frames", smallTopic))
	require.NoError(t, news.WaitSubscribers(ctx, 4))
	assert.ErrorIs(t, news.TryPublish(make([]byte, 1024)), topic.ErrFull)
	for range 200 {
		require.NoError(t, frames.TryPublish(make([]byte, 100)))
	}
	assert.True(t, bytes.Contains(memoryOf(t, s, "frames"), []byte(halfFilled)), "the fill is overwritten")
	assert.True(t, bytes.Contains(memoryOf(t, s, "frames"), bodyOf(3)), "the pinned message is overwritten")
	assert.NoError(t, seg.Check())
}

var writtenKeys = []string{"written", "", longestKey, "just taken"}

func backlogOf(t *testing.T, s *specimen.Specimen, name string, length int) (names []string) {
	l := shm.As[shape.Listener](memoryOf(t, s, name))
	require.Equal(t, shape.ListenerState{Owner: ownerID, Backlog: length}, l.State())
	for link := &l.First; len(names) < length; {
		c := must(shm.At[shape.Connection](s.Mem, layout.Ref(link.Load())))
		names, link = append(names, c.Name()), &c.Next
	}
	return names
}

func TestSealedFixtureRecoversFromItsPeersDeaths(t *testing.T) {
	s := copyOfSealed(t)
	seg := open(t, s.Path, waitq.NoCreate())
	require.NoError(t, seg.Check())
	require.ElementsMatch(t, lastingNames, namesIn(seg))
	assert.Len(t, must(directory.Objects(s.Mem)), len(lastingNames), "a connection or a key's line is left")
	requireFixtureRecovered(t, seg)

	assert.EqualValues(t, 7, variable[fixtureVar](t, seg, "before the sealing").Count.Load())
	for i := 1; i < len(blobSizes); i += 2 {
		assert.Equal(t, pattern(i, blobSizes[i]), must(seg.Lookup("blob", blobName(i))))
	}
	for _, name := range []string{"crowded", "left locked"} {
		mutex := must(shmsync.OpenMutex(seg, name))
		assert.NoError(t, mutex.Lock(testproc.Context(t)))
		assert.True(t, mutex.OwnerDied())
	}
	for name, marked := range map[string][]string{"keys": append([]string{"died"}, writtenKeys...), "left keys": {"died"}} {
		table := must(shmsync.OpenLockTable(seg, name))
		for _, key := range append([]string{"died", "read", "awaited", "spare 1"}, writtenKeys...) {
			assert.True(t, table.TryLock(key), "%.20q", key)
			assert.Equal(t, slices.Contains(marked, key), table.OwnerDied(key), "%.20q", key)
			table.MarkConsistent(key)
			assert.False(t, table.OwnerDied(key), "%.20q", key)
		}
	}
	for name, next := range map[string]uint64{"news": 111, "frames": 151} {
		box := must(topic.Open(seg, name, topic.Config{}))
		sub := must(box.Subscribe())
		for seq := next - 20; seq < next; seq++ {
			require.Equal(t, topic.Message{Body: bodyOf(seq), From: ownerID, Seq: seq}, must(sub.TryReceive([]byte{})))
		}
		for seq := next; seq < next+200; seq++ {
			require.NoError(t, box.TryPublish(bodyOf(seq)))
			require.Equal(t, topic.Message{Body: bodyOf(seq), From: seg.Self(), Seq: seq}, must(sub.TryReceive([]byte{})))
		}
		assert.NoError(t, shape.CheckTopic(memoryOf(t, s, name)))
	}
	assert.NoError(t, errorOf(shmnet.Listen(seg, "api")))
	assert.NoError(t, seg.Check())
}

func TestSealedFixtureReusesItsMemory(t *testing.T) {
	s := copyOfSealed(t)
	top := s.Mem.Header.Top.Load()
	s.Revive()
	seg := open(t, s.Path, waitq.NoCreate())
	assert.Equal(t, make([]byte, 190_000), must(seg.Object("blob", "in the hole", 190_000, nil)))
	require.NoError(t, errors.Join(seg.Check(), seg.Close()))
	assert.Equal(t, top, s.Mem.Header.Top.Load())

	s.Kill()
	seg = open(t, s.Path, waitq.NoCreate())
	blob(t, seg, "in the rings", 1<<20, 1)
	assert.Equal(t, top, s.Mem.Header.Top.Load())
	seg.Release("in the rings")
	for _, name := range namesIn(seg) {
		require.NoError(t, seg.Delete(name))
	}
	require.NoError(t, seg.Check())
	used := top - layout.HeapStart
	require.NoError(t, heap.Each(s.Mem, func(r heap.Run) { used -= r.Size }))
	assert.LessOrEqual(t, used, 66*(shm.SizeOf[layout.Card]()+shm.SizeOf[layout.Desk]()+shm.SizeOf[layout.Block]())+shm.SizeOf[layout.Roll](), "only what stays with a slot, and the roll")
}
