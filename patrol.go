package waitq

import (
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
)

// This file asks for verdicts; watch.go listens for the hints that say when.

const (
	// A hint can be lost: a frozen peer may take it, or the kernel may never give it. So each peer
	// patrols, and believes another's finding for a while. Together these bound the delay.
	patrolEvery, patrolTrust = 1250 * time.Millisecond, 500 * time.Millisecond

	// An inquest that has no thread asks after a fraction of the time that it has taken so far.
	soonestAsk, askFraction = 200 * time.Microsecond, 8
)

// inquestThreads counts those that block on a verdict. Nothing can cancel that, and a forked
// child can put it off for ever. So the limit is the process's, and no inquest waits for its turn.
var inquestThreads atomic.Int32

const maxInquestThreads = 8

// examine retires another peer if it is dead, and says whether it was.
func (w *watcher) examine(id layout.PeerID) (dead bool) {
	if dead = id != w.self && w.roster.Dead(id); dead {
		w.retire(id, exitByDeath)
	}
	return dead
}

// inquest waits for the verdict on a peer whose thread has died. That
// comes when the rest of the process has ended and its memory is freed.
func (w *watcher) inquest(id layout.PeerID) {
	defer w.suspects.Delete(id)
	began := clock.Now()
	if inquestThreads.Add(1) <= maxInquestThreads {
		_ = w.roster.AwaitDeath(id) // if the kernel had no lock to spare, the loop asks
	}
	inquestThreads.Add(-1)
	for dead := false; w.whileMapped(func() { dead = w.examine(id) }) && !dead; {
		clock.Sleep(min(soonestAsk+clock.Now().Sub(began)/askFraction, patrolEvery))
	}
}

// patrol asks for the verdict on every peer that nobody has lately found alive. A verdict costs time
// for each lock on the file, so the peers share the work, and each starts at its own slot.
func (w *watcher) patrol() {
	h := w.mem.Header
	for i := 1; i < layout.MaxPeers; i++ {
		slot := (w.self.Slot() + i) % layout.MaxPeers
		seat := h.Seats[slot].Load()
		if seat == 0 {
			continue
		}
		life, now := &h.Lives[slot], clock.Now().Coarse()
		trusted := now.Since(clock.Coarse(life.Seen().Load())) < patrolTrust && liveness.Read(life, 0) == liveness.Beating
		if !trusted && !w.examine(seat.Peer()) {
			life.Seen().Store(uint32(now))
		}
	}
	w.patrols.Reset(patrolEvery)
}
