package main

import (
	"fmt"
	"sync/atomic"

	"github.com/waitq/waitq"
)

// seats is how much of a lock each goroutine believes that it holds.
type seats [actors]struct {
	peer  atomic.Uint64
	stamp atomic.Uint64 // the weight in its low byte, and above it a count of sittings
}

const weightMask = 0xff

// sit runs work with a weight, and fails if live peers then have more than limit between them.
func (t *seats) sit(s *waitq.Segment, a *actor, weight, limit uint64, work func() error) error {
	mine := &t[a.index]
	mine.stamp.And(^uint64(weightMask)) // a killed worker's
	mine.peer.Store(uint64(s.Self()))
	mine.stamp.Add(weightMask + 1 + weight)
	defer mine.stamp.And(^uint64(weightMask))

	// Sittings that last through two passes all ran at the moment between.
	var seen [actors]uint64
	for i := range t {
		seen[i] = t[i].stamp.Load()
	}
	total := uint64(0)
	for i, stamp := range seen {
		if stamp&weightMask != 0 && s.Alive(waitq.PeerID(t[i].peer.Load())) && t[i].stamp.Load() == stamp {
			total += stamp & weightMask
		}
	}
	if total > limit {
		return fmt.Errorf("exclusion: live peers hold %d of %d", total, limit)
	}
	return work()
}
