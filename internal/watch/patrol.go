package watch

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/liveness"
)

// This file asks for verdicts; watch.go listens for the hints that say when.

const (
	// TimerSlots is how many peers, in the first slots, wait for each round on a Go timer, which costs no thread.
	// In a crowd that would cost too much CPU, so the rest use [liveness.Follow].
	TimerSlots = 4

	// An inquest that has no thread asks after a fraction of the time that it has taken so far.
	soonestAsk, latestAsk, askFraction = 200 * time.Microsecond, time.Second, 8
)

// inquestThreads counts those that block on a verdict. Nothing can cancel that, and a forked
// child can put it off for ever. So the limit is the process's, and no inquest waits for its turn.
var inquestThreads atomic.Int32

const maxInquestThreads = 8

// judge is the part of a watcher that other goroutines use.
type judge struct {
	retirer
	roster   liveness.Roster
	quit     atomic.Uint32 // a futex word
	patrols  *time.Timer   // calls [judge.attend]
	suspects sync.Map      // the PeerIDs that have an inquest

	mapped   sync.RWMutex // read-locked by other goroutines that use the view
	unmapped bool
}

// whileMapped calls use, from another goroutine, unless the watcher has ended.
func (j *judge) whileMapped(use func()) bool {
	j.mapped.RLock()
	defer j.mapped.RUnlock()
	if !j.unmapped {
		use()
	}
	return !j.unmapped
}

// examine retires another peer if it is dead, and says whether it was.
func (j *judge) examine(id layout.PeerID) (dead bool) {
	if dead = id != j.Self && j.roster.Dead(id); dead {
		j.retire(id, exitByDeath)
		j.Chores()
	}
	return dead
}

// inquest waits for the verdict on a peer whose thread has died. That
// comes when the rest of the process has ended and its memory is freed.
func (j *judge) inquest(id layout.PeerID) {
	defer j.suspects.Delete(id)
	began := clock.Now()
	if inquestThreads.Add(1) <= maxInquestThreads {
		_ = j.roster.AwaitDeath(id) // if the kernel had no lock to spare, the loop asks
	}
	inquestThreads.Add(-1)
	for dead := false; j.whileMapped(func() { dead = j.examine(id) }) && !dead; {
		clock.Sleep(min(soonestAsk+clock.Now().Sub(began)/askFraction, latestAsk))
	}
}

// startPatrols is called once the peer is alive. In a bubble no Go timer would fire, so there it only follows.
func (j *judge) startPatrols() {
	attend := func() { j.whileMapped(j.attend) }
	j.patrols = time.AfterFunc(math.MaxInt64, attend) //nolint:forbidigo // never set in a bubble
	switch {
	case !backstop.On(backstop.Patrol):
	case clock.Bubbled():
		go attend()
	default:
		j.attendAt(liveness.RoundAt(clock.Now()) + 1)
	}
}

// attend sees that each round is patrolled, until it leaves the next to the timer.
// Whoever finishes one patrol begins the next, so that a crowd's followers can stay asleep.
func (j *judge) attend() {
	for patrolled := &j.Mem.Header.Patrolled; j.quit.Load() == 0; {
		round, leads := liveness.RoundAt(clock.Now()), false
		if last := patrolled.Load(); last != round {
			j.patrol(round)
			leads = patrolled.CompareAndSwap(last, round)
		}
		if (leads || j.Self.Slot() < TimerSlots) && !clock.Bubbled() {
			j.attendAt(round + 1)
			return
		}
		liveness.Follow(patrolled, round+1, &j.quit)
	}
}

func (j *judge) attendAt(round layout.Round) {
	j.patrols.Reset(liveness.Begins(round).Sub(clock.Now()))
}

// patrol asks for the verdict on every peer that nobody has found alive in this round. A verdict costs
// time for each lock on the file, so peers that patrol together share the work: each starts at its own slot.
func (j *judge) patrol(round layout.Round) {
	h := j.Mem.Header
	for i := 1; i < layout.MaxPeers; i++ {
		slot := (j.Self.Slot() + i) % layout.MaxPeers
		seat := h.Seats[slot].Load()
		if seat == 0 {
			continue
		}
		life := &h.Lives[slot]
		trusted := life.Seen().Load() == uint32(round) && liveness.Read(life, 0) == liveness.Beating
		if !trusted && !j.examine(seat.Peer()) {
			life.Seen().Store(uint32(round))
		}
	}
}
