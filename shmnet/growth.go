package shmnet

import (
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
)

const (
	// cheapLevel is the largest ring that the heap is likely to have pages for. A larger one costs a page fault
	// for each 4 KiB, which is several times what it saves a single message to a reader that keeps up.
	cheapLevel shape.Level = 2
	byteCost               = time.Nanosecond
	// socketLevel holds as much as a socket. A program may count on that, and write before the other end reads.
	socketLevel shape.Level = 3

	// Rings leave a quarter of the segment, up to mostSpared, for new connections and other objects. Each takes a share of the rest.
	mostSpared layout.Offset = 64 << 20
	ringShare                = 32

	// Nothing announces room in a segment, which any program on its file system may make. So a writer asks again after a rest, which doubles.
	firstRest, longestRest = 16 * time.Millisecond, 4 * time.Second
)

// growth decides when a writer gets a larger ring, and which.
type growth struct {
	level    shape.Level   // the largest in use
	patience time.Duration // how much longer it must wait for room before it asks
	rest     time.Duration // the last, if it has been refused
	rested   clock.Time    // when that ends, whether or not it waits meanwhile
}

// growthAt has a writer spend as long on waiting as the next ring would cost, so it never loses more than that.
func growthAt(level shape.Level) growth {
	if level < cheapLevel || level == shape.TopLevel {
		return growth{level: level}
	}
	return growth{level: level, patience: time.Duration((level + 1).Size()) * byteCost}
}

// due says whether a write that does not fit in a level should ask now.
func (g *growth) due(level shape.Level) bool {
	if level != g.level { // the reader has given the rings back
		*g = growthAt(level)
	}
	return level < shape.TopLevel && (g.patience <= 0 || g.rest > 0 && clock.Now() >= g.rested)
}

// choose returns the level for a write of want bytes, which is the present one if the segment can spare no other.
// A writer that is stuck even after a rest may have a reader that waits for the whole write. It gets more than its share.
func (g *growth) choose(want int, stuck bool, unused, limit layout.Offset) shape.Level {
	spare := unused - min(unused, limit/4, mostSpared)
	share := spare / ringShare
	if stuck && g.rest > 0 {
		share = max(share, min(spare, socketLevel.AnnexSize()))
	}
	level := g.level
	for level < max(g.level+1, cheapLevel) && (level == g.level || level.Size() < want) && (level+1).AnnexSize() <= share {
		level++
	}
	return level
}

func (g *growth) refused() {
	g.rest = min(max(2*g.rest, firstRest), longestRest)
	g.patience, g.rested = g.rest, clock.Now().Add(g.rest)
}
