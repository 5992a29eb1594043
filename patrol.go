package waitq

import (
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
)

// This file asks for verdicts; watch.go listens for the hints that say when.

const (
	// The peers in the first slots wait for each round on a Go timer, which costs no thread.
	// In a crowd that would cost too much CPU, so the rest use [liveness.Follow].
	timerSlots = 4

	// An inquest that has no thread asks after a fraction of the time that it has taken so far.
	soonestAsk, latestAsk, askFraction = 200 * time.Microsecond, time.Second, 8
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
		clock.Sleep(min(soonestAsk+clock.Now().Sub(began)/askFraction, latestAsk))
	}
}

// startPatrols is called once the peer is alive. In a bubble no Go timer would fire, so there it only follows.
func (w *watcher) startPatrols() {
	attend := func() { w.whileMapped(w.attend) }
	w.patrols = time.AfterFunc(Forever, attend) //nolint:forbidigo // never set in a bubble
	switch {
	case !backstop.On(backstop.Patrol):
	case clock.Bubbled():
		go attend()
	default:
		w.attendAt(liveness.RoundAt(clock.Now()) + 1)
	}
}

// attend sees that each round is patrolled, until it leaves the next to the timer.
// Whoever finishes one patrol begins the next, so that a crowd's followers can stay asleep.
func (w *watcher) attend() {
	for patrolled := &w.mem.Header.Patrolled; w.quit.Load() == 0; {
		round, leads := liveness.RoundAt(clock.Now()), false
		if last := patrolled.Load(); last != round {
			w.patrol(round)
			leads = patrolled.CompareAndSwap(last, round)
		}
		if (leads || w.self.Slot() < timerSlots) && !clock.Bubbled() {
			w.attendAt(round + 1)
			return
		}
		liveness.Follow(patrolled, round+1, &w.quit)
	}
}

func (w *watcher) attendAt(round layout.Round) {
	w.patrols.Reset(liveness.Begins(round).Sub(clock.Now()))
}

// patrol asks for the verdict on every peer that nobody has found alive in this round. A verdict costs
// time for each lock on the file, so peers that patrol together share the work: each starts at its own slot.
func (w *watcher) patrol(round layout.Round) {
	h := w.mem.Header
	for i := 1; i < layout.MaxPeers; i++ {
		slot := (w.self.Slot() + i) % layout.MaxPeers
		seat := h.Seats[slot].Load()
		if seat == 0 {
			continue
		}
		life := &h.Lives[slot]
		trusted := life.Seen().Load() == uint32(round) && liveness.Read(life, 0) == liveness.Beating
		if !trusted && !w.examine(seat.Peer()) {
			life.Seen().Store(uint32(round))
		}
	}
}
