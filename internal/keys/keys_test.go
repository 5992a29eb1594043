package keys

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/waitq/waitq/internal/layout"
)

// The values are part of the format.
func TestHashNeverChanges(t *testing.T) {
	for key, want := range map[string]Hash{"jobs": 0x385db601fe8b1dde, "": 0x7c036b2ef04b0082, "/var/cache/thumbnails/1.png": 0xaeeaf516b20cc323} {
		assert.Equal(t, want, HashOf(key), "%q", key)
	}
}

func TestSimilarKeysSpreadOverTheTrees(t *testing.T) {
	const trees, each = layout.Shards * layout.ShardRoots, 20
	counts, most := map[Hash]int{}, 0
	for i := range trees * each {
		tree := HashOf(fmt.Sprint("/var/cache/", i, ".png")) % trees
		counts[tree]++
		most = max(most, counts[tree])
	}
	assert.Len(t, counts, trees)
	assert.Less(t, most, 3*each)
}

// A late swap from zero would succeed in whatever has the table's memory by then.
func TestNoWordThatIsSwappedStartsAtZero(t *testing.T) {
	table, seen := new(layout.LockTable), map[uint64]bool{0: true}
	Init(table)
	for i := range table.Shards {
		shard := &table.Shards[i]
		assert.Zero(t, shard.Revision.Load()&layout.Author)
		seen[uint64(shard.Revision.Load())] = true
		for j := range shard.Roots {
			assert.Zero(t, uint32(shard.Roots[j].Load()))
			seen[uint64(shard.Roots[j].Load())] = true
		}
	}
	assert.Len(t, seen, 1+layout.Shards*(1+layout.ShardRoots))
}

func TestLineNameGivesItsKeyBack(t *testing.T) {
	table, key := LineOf(LineName(0x01020304, "\x00key"))
	assert.Equal(t, layout.Ref(0x01020304), table)
	assert.Equal(t, "\x00key", key)
}
