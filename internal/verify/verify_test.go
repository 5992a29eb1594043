package verify_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/verify"
)

// specimen is a sound segment with a queue of three waiters.
type specimen struct {
	*layout.Header
	mem     *shm.Mapping
	head    *layout.Head
	block   *layout.Block
	entries []arena.Entry
}

func newSpecimen(t *testing.T) *specimen {
	seg, err := waitq.Anonymous()
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, seg.Close()) })
	q, err := seg.Queue("q")
	require.NoError(t, err)
	for range 3 {
		require.NoError(t, q.NewEntry().Add(t.Context()))
	}
	shared, err := seg.File()
	require.NoError(t, err)
	defer shared.Close()
	f, err := shm.Inherit(shared)
	require.NoError(t, err)
	t.Cleanup(f.Close)
	m, err := f.Map()
	require.NoError(t, err)
	t.Cleanup(m.Unmap)

	o, err := directory.Find(m, "q")
	require.NoError(t, err)
	s := &specimen{Header: m.Header, mem: m}
	s.head, err = m.Head(o.At)
	require.NoError(t, err)
	s.block, err = arena.Block(m, s.Blocks.Load())
	require.NoError(t, err)
	arena.InBlock(s.block, func(e arena.Entry) { s.entries = append(s.entries, e) })
	require.NoError(t, verify.Segment(m, nil))
	return s
}

func TestEachFaultIsFound(t *testing.T) {
	stranger := layout.NewPeerID(9, 9)
	for name, c := range map[string]struct {
		plant func(*specimen)
		cause string
	}{
		"label":               {func(s *specimen) { s.MaxPeers++ }, "checksum"},
		"size":                {func(s *specimen) { s.Size.Add(1 << 20) }, "cut short"},
		"top":                 {func(s *specimen) { s.Top.Add(1) }, "heap ends"},
		"low top":             {func(s *specimen) { s.Top.Store(layout.HeapStart) }, "past the heap"},
		"alarm":               {func(s *specimen) { s.Alarm.Store(1) }, "alarm"},
		"births":              {func(s *specimen) { s.Births.Store(1 << 60) }, "peers"},
		"seat":                {func(s *specimen) { s.Seats[1].Store(s.Seats[0].Load()) }, "seat 1"},
		"card":                {func(s *specimen) { s.Cards[0].Store(0) }, "card"},
		"shared card":         {func(s *specimen) { s.Cards[1].Store(s.Cards[0].Load()) }, "overlap"},
		"block's owner":       {func(s *specimen) { s.block.Owner.Store(stranger) }, "block"},
		"hidden entry":        {func(s *specimen) { s.block.Used.Store(1) }, "entry"},
		"entry's block":       {func(s *specimen) { s.entries[1].Block++ }, "entry"},
		"leaked entry":        {func(s *specimen) { s.Seats[0].Store(0) }, "has gone"},
		"holder":              {func(s *specimen) { s.head.Owner.Store(layout.Hold(stranger)) }, "lock holds"},
		"edit without holder": {func(s *specimen) { s.head.Edits.Add(1) }, "without its lock"},
		"count":               {func(s *specimen) { s.head.Count.Add(1) }, "counts 4"},
		"lost waiter":         {func(s *specimen) { s.entries[1].Next.Store(0); s.head.Ordinary.Last.Store(s.entries[1].Ref) }, "links 2"},
		"back link":           {func(s *specimen) { s.entries[2].Prev.Store(s.entries[0].Ref) }, "link"},
		"order":               {func(s *specimen) { s.entries[2].Order.Store(1) }, "link"},
		"chain":               {func(s *specimen) { s.entries[1].Traits.Set(layout.Exclusive) }, "link"},
		"last":                {func(s *specimen) { s.head.Ordinary.Last.Store(0) }, "disagrees"},
		"cursor":              {func(s *specimen) { s.head.Exclusive.Cursor.Store(s.entries[0].Ref) }, "disagrees"},
		"exit queue":          {func(s *specimen) { s.ExitQueue.Count.Store(1) }, "offset 256"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSpecimen(t)
			c.plant(s)
			err := verify.Segment(s.mem, nil)
			assert.ErrorIs(t, err, waitq.ErrCorrupt)
			assert.ErrorContains(t, err, c.cause)
		})
	}
}
