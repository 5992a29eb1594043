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
	const each = 20
	table, counts, most := new(layout.LockTable), map[*layout.Cell]int{}, 0
	for i := range trees * each {
		tree := In(table, fmt.Sprint("/var/cache/", i, ".png")).tree().Root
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
	for place := range Hash(trees) {
		k := at(table, place)
		assert.Zero(t, k.Shelf.Revision.Load()&layout.Author)
		assert.Zero(t, uint32(k.tree().Root.Load()))
		seen[uint64(k.Shelf.Revision.Load())], seen[uint64(k.tree().Root.Load())] = true, true
	}
	assert.Len(t, seen, 1+layout.Shards*layout.Shelves+trees)
}

func TestLineNameGivesItsKeyBack(t *testing.T) {
	table, key := LineOf(LineName(0x01020304, "\x00key"))
	assert.Equal(t, layout.Ref(0x01020304), table)
	assert.Equal(t, "\x00key", key)
}
