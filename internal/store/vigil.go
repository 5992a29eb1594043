package store

import (
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/sleep"
)

// visitPatience is how long freeing waits for visits to end, before it is left for later.
const visitPatience = 5 * time.Millisecond

// vigil waits for some kinds of visit to end.
type vigil struct {
	stalled atomic.Bool // the last wait failed
}

// await says whether every such visit that was under way has ended. Once one has outlasted its patience, it only looks.
func (v *vigil) await(s *Store, kinds layout.Visit) bool {
	h, slot, patience := s.mem.Header, 0, visitPatience
	if v.stalled.Load() {
		patience = 0
	}
	ended := sleep.Poll(patience, func() bool {
		for slot < len(h.Seats) && (h.Seats[slot].Load() == 0 || layout.Visit(h.Lives[slot].Visits().Load())&kinds == 0) {
			slot++
		}
		return slot == len(h.Seats) && !s.roster().SeatlessVisitor()
	})
	v.stalled.Store(!ended)
	return ended
}
