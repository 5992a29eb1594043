package verify_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/keys"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/store"
	"github.com/waitq/waitq/shmsync"
)

// ledger is a sound sealed segment with one free run before an object, and a key that is locked.
type ledger struct {
	*waitq.Segment
	*layout.Books
	mem   *shm.Mapping
	free  *layout.Free
	claim *layout.Claim
}

func at[T any](t *testing.T, m *shm.Mapping, ref layout.Ref) *T {
	p, err := shm.At[T](m, ref)
	require.NoError(t, err)
	return p
}

func newLedger(t *testing.T) *ledger {
	seg, err := waitq.Anonymous()
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, seg.Close()) })
	l := &ledger{Segment: seg, mem: store.Of(seg).Mem()}
	l.Books = &l.mem.Header.Books
	table, err := shmsync.OpenLockTable(seg, "table")
	require.NoError(t, err)
	require.True(t, table.TryLock("key"))
	for _, name := range []string{"gone", "kept"} {
		_, err := seg.Object("blob", name, 1000, nil)
		require.NoError(t, err)
	}
	seg.Release("gone")
	require.NoError(t, seg.Delete("gone"))
	l.free = at[layout.Free](t, l.mem, layout.Ref(l.ByPlace.Load()))
	o, err := directory.Find(l.mem, "table")
	require.NoError(t, err)
	require.NoError(t, keys.Walk(l.mem, o, func(_ string, c keys.Claim) { l.claim = at[layout.Claim](t, l.mem, c.Ref) }))
	require.NoError(t, seg.Check())
	return l
}

func TestEachFaultInTheBooksIsFound(t *testing.T) {
	for name, c := range map[string]struct {
		plant func(*ledger)
		cause string
	}{
		"leak at the top":   {func(l *ledger) { l.mem.Header.Top.Add(layout.Line) }, "64 bytes at offset"},
		"lost free run":     {func(l *ledger) { l.ByPlace.Store(0); l.BySize.Store(0) }, "have leaked"},
		"shrunk free run":   {func(l *ledger) { l.free.BySize.Tag.Store(l.free.BySize.Tag.Load() - 1) }, "have leaked"},
		"free and in use":   {func(l *ledger) { l.free.BySize.Tag.Add(1) }, "overlap"},
		"one tree of two":   {func(l *ledger) { l.BySize.Store(0) }, "by its size"},
		"lost annex":        {func(l *ledger) { l.Annexes.Store(0) }, "have leaked"},
		"lost names":        {func(l *ledger) { l.Lasting = [layout.LastingRoots]layout.Cell{} }, "belongs to no object"},
		"lost openings":     {func(l *ledger) { l.Users = [layout.UsersRoots]layout.Cell{} }, "have leaked"},
		"unfinished":        {func(l *ledger) { l.Revision.Add(layout.NextRevision + 1) }, "log"},
		"desk":              {func(l *ledger) { l.mem.Header.Lives[0].Desk().Add(1) }, "desk of slot 0"},
		"key":               {func(l *ledger) { l.claim.Length-- }, `locktable "table": not a sound segment: the claim`},
		"writer that reads": {func(l *ledger) { l.claim.Stake.Add(1) }, "claim on a key"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLedger(t)
			c.plant(l)
			err := l.Check()
			assert.ErrorIs(t, err, waitq.ErrCorrupt)
			assert.ErrorContains(t, err, c.cause)
		})
	}
}

func TestSpiltMemoryIsNoFaultAndComesBack(t *testing.T) {
	l := newLedger(t)
	lost, err := l.mem.Alloc(shm.Request{Size: 1 << 20})
	require.NoError(t, err)
	l.Spills.Add(1)
	require.NoError(t, l.Check())
	l.Objects()
	assert.Equal(t, l.Spills.Load()+1, l.Swept.Load())
	require.NoError(t, l.Check())
	_, err = l.Object("blob", "large", 1<<20-1024, nil)
	require.NoError(t, err)
	assert.Equal(t, lost.Offset()+1<<20, l.mem.Header.Top.Load())
}
