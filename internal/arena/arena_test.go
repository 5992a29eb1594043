package arena

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// withBlocks returns a new segment and its blocks, newest first.
func withBlocks(t *testing.T, n int) (m *shm.Mapping, blocks []*layout.Block) {
	f, err := shm.Anonymous(shm.Settings{MaxSize: 1 << 20})
	require.NoError(t, err)
	t.Cleanup(f.Close)
	m, err = f.Map()
	require.NoError(t, err)
	t.Cleanup(m.Unmap)
	for range n {
		b, err := NewBlock(m, m, layout.NewPeerID(1, 0))
		require.NoError(t, err)
		blocks = slices.Insert(blocks, 0, b)
	}
	return m, blocks
}

func TestBlocksFindsEveryCircle(t *testing.T) {
	m, blocks := withBlocks(t, 20)
	for from, b := range blocks {
		next := b.Next.Load()
		for _, earlier := range blocks[:from+1] {
			b.Next.Store(earlier.Self)
			require.ErrorIs(t, Blocks(m, func(*layout.Block) {}), fault.ErrCorrupt)
		}
		b.Next.Store(next)
	}
	visited := 0
	require.NoError(t, Blocks(m, func(*layout.Block) { visited++ }))
	assert.Equal(t, len(blocks), visited)
}

func TestLinkedIsOldestFirstAcrossAWrap(t *testing.T) {
	const here, elsewhere = 1000, 2000
	m, blocks := withBlocks(t, 2)
	for i, order := range []uint64{1, math.MaxUint64, 7, 0, math.MaxUint64 - 1} {
		b := blocks[i%2]
		b.Used.Store(math.MaxUint32) // damaged
		e := EntryOf(b, layout.BlockEntries-1-i)
		require.Equal(t, layout.BlockEntries-1-i, e.Index())
		e.Order.Store(order)
		if e.Queue.Store(here); order == 7 {
			e.Queue.Store(elsewhere)
		}
	}
	linked, err := Linked(m, here)
	require.NoError(t, err)
	var orders []uint64
	for _, e := range linked {
		orders = append(orders, e.Order)
	}
	assert.Equal(t, []uint64{math.MaxUint64 - 1, math.MaxUint64, 0, 1}, orders)
}
