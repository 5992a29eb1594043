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

func TestLineNameGivesItsKeyBack(t *testing.T) {
	table, key := LineOf(LineName(0x01020304, "\x00key"))
	assert.Equal(t, layout.Ref(0x01020304), table)
	assert.Equal(t, "\x00key", key)
}
