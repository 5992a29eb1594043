package roll

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

type fixture struct {
	*testing.T
	mem   *shm.Mapping
	spare []arena.Entry
}

func newFixture(t *testing.T, size layout.Offset) *fixture {
	f, err := shm.Anonymous(shm.Settings{MaxSize: size})
	require.NoError(t, err)
	t.Cleanup(f.Close)
	m, err := f.Map()
	require.NoError(t, err)
	return &fixture{T: t, mem: m}
}

func (f *fixture) seat(serial uint64) layout.PeerID {
	id := layout.NewPeerID(serial, 0)
	f.mem.Header.Seats[0].Store(layout.Seat(id))
	return id
}

func (f *fixture) entry(id layout.PeerID, lock layout.Offset) layout.Ref {
	if len(f.spare) == 0 {
		b, err := arena.NewBlock(f.mem, f.mem, id)
		require.NoError(f, err)
		for i := range layout.BlockEntries {
			f.spare = append(f.spare, arena.EntryOf(b, i))
		}
	}
	e := f.spare[0]
	f.spare = f.spare[1:]
	e.LockOf.Store(lock)
	e.State.Store(layout.WaitingState(id))
	return e.Ref
}

func (f *fixture) join(id layout.PeerID, lock layout.Offset) (layout.Ref, Member) {
	ref := f.entry(id, lock)
	l, err := Join(f.mem, f.mem, lock, id, ref)
	require.NoError(f, err)
	return ref, l
}

func (f *fixture) called(lock layout.Offset) (refs []layout.Ref) {
	require.NoError(f, Call(f.mem, lock, func(_ *layout.Listing, e arena.Entry) bool { refs = append(refs, e.Ref); return true }))
	return refs
}

func TestEachLockFindsItsOwnHoldersOnAShortPath(t *testing.T) {
	f := newFixture(t, 16<<20)
	id, want := f.seat(1), map[layout.Offset][]layout.Ref{}
	for i := range layout.Offset(20_000) {
		lock := layout.HeapStart + i%10_000*256
		if ref, l := f.join(id, lock); i%7 == 0 {
			l.Leave()
		} else {
			want[lock] = append(want[lock], ref)
		}
	}
	for lock, refs := range want {
		require.ElementsMatch(t, refs, f.called(lock))
		read := 0
		_, err := walk(f.mem, lock, func(*layout.Listing) bool { read++; return true })
		require.NoError(t, err)
		require.LessOrEqual(t, read, 8*layout.RollListings)
	}
}

func TestListingsOfThePeersThatHaveGoneAreReused(t *testing.T) {
	f := newFixture(t, 1<<20)
	var nodes []int
	for serial := range uint64(3) {
		id, want := f.seat(serial+1), []layout.Ref{}
		for range 100 {
			ref, _ := f.join(id, layout.HeapStart)
			want = append(want, ref)
		}
		require.ElementsMatch(t, want, f.called(layout.HeapStart))
		read := 0
		_, err := walk(f.mem, layout.HeapStart, func(*layout.Listing) bool { read++; return true })
		require.NoError(t, err)
		nodes = append(nodes, read/layout.RollListings)
	}
	assert.Equal(t, []int{8, 8, 8}, nodes)
}

func TestFullSegmentListsWhatTheRootHolds(t *testing.T) {
	f := newFixture(t, shm.InitialSize)
	id := f.seat(1)
	for range layout.RollListings {
		f.join(id, layout.HeapStart)
	}
	f.mem.Header.Top.Store(shm.InitialSize)
	_, err := Join(f.mem, f.mem, layout.HeapStart, id, f.entry(id, layout.HeapStart))
	assert.ErrorIs(t, err, fault.ErrNoSpace)
}

// missedAgo backdates a listing's delay.
func missedAgo(l *layout.Listing, d time.Duration) {
	update(l, func(l *lateness) { l.missed, l.since = true, clock.Now().Add(-d).Coarse() })
}

func TestAllowanceOutlastsAnAnswer(t *testing.T) {
	var l layout.Listing
	m := Member{listing: &l}
	m.Answer(1000) // a grace so long that the test cannot use up a step of it
	assert.Equal(t, Late, Miss(&l))
	Overtake(&l)
	assert.Equal(t, Awaited, Miss(&l))
	missedAgo(&l, (Grace+mostForGoroutines)/Overtakes+time.Millisecond)
	assert.Equal(t, Late, Miss(&l))
	m.Answer(1000)
	assert.Equal(t, Awaited, Miss(&l))
	m.Renew()
	assert.Equal(t, Late, Miss(&l))
}

func TestGraceFollowsTheLatenessSeen(t *testing.T) {
	var l layout.Listing
	m := Member{listing: &l}
	m.Answer(1000)
	m.Answer(0) // a crowd that has gone earns nothing
	missedAgo(&l, 4*Grace)
	assert.Equal(t, Absent, Miss(&l))
	m.Answer(0)
	missedAgo(&l, 4*Grace)
	assert.Equal(t, Late, Miss(&l))

	missedAgo(&l, time.Hour)
	m.Answer(0)
	missedAgo(&l, Grace+mostForLateness)
	assert.Equal(t, Absent, Miss(&l))
}
