package main

import (
	"context"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/waitq/waitq"
)

// A scenario is a workload and its invariants. It registers itself, in the file for what it tests:
//
//	var _ = register(scenario{name: "rounds", open: openRounds})
//
// Any worker may be killed at any instruction, and another then takes its index. So an
// invariant must be exact whatever is cut short: record owners, and publish with one store.
type scenario struct {
	name string

	// open runs once in each worker process, which then calls step in a loop on each of its goroutines.
	open func(w *worker) (step, error)

	// drains says that every step ends even if no other begins, as taking and releasing a lock does. The
	// driver then often holds new steps back until the rest have ended, so that no later wake-up hides a lost
	// one. Without it, a lost wake-up shows only if it stops every step, in the phase without cancellation.
	drains bool

	// barges says that the scenario's own condition lets a newcomer take what a waiter was woken for. The library
	// promises no order then, and a busy process always comes too late, so only the others answer the roll call.
	barges bool

	procs      int // if not zero, overrides -procs
	goroutines int // in each worker; if zero, 2, but usually a crowd in the first worker

	// survivors is how many of the first workers are never killed. A scenario with any lasts: it has
	// one heat, and so one segment, for the whole run. Neither that nor they may grow: see [heat.endure].
	survivors int

	climate    climate // if set, overrides -climate
	bystanders bool    // see [heat.seatBystanders]; it needs drains

	// reaches is rare paths that a run must take, and that its workers report with [worker.reach]. A heat goes
	// on until it or an earlier one has taken them all, and fails if that takes as long as a stall.
	reaches        []rarity // before any fault
	reachesByKills []rarity

	// audit, which may be nil, checks the final state, as a new peer, after every worker has closed.
	audit func(s *waitq.Segment) error
}

func (s scenario) lasts() bool { return s.survivors > 0 }

// A step is one operation. Any error is a violation, except that of a context of a's that is done.
type step func(a *actor) error

var scenarios []scenario

func register(s scenario) bool { //nolint:unparam // the result lets a declaration call it
	scenarios = append(scenarios, s)
	return true
}

// worker is a process that runs a scenario.
type worker struct {
	*waitq.Segment
	index, procs     int // index is below procs
	goroutines       int
	spin, busy, fast bool
	ledger           *ledger
	rarities         []rarity

	join func(...waitq.Option) (*waitq.Segment, error) // opens another peer

	atEnd func() // if open sets it, it runs after the last step, and ends the calls that no step began

	atRest func() error // if open sets it, a survivor runs it before each check-up, while no step runs anywhere
}

// actor is one goroutine of a worker.
type actor struct {
	*rand.Rand
	index int // below the worker's goroutines

	ctx     context.Context // for this step; often ends within a millisecond
	patient context.Context // ends only with the run
}

// chance is true once in n times.
func (a *actor) chance(n int) bool { return a.IntN(n) == 0 }

// dawdle widens a window, usually by nothing, so that kills and other peers fall into it.
func (a *actor) dawdle() {
	switch {
	case a.chance(256):
		time.Sleep(time.Duration(a.IntN(200)) * time.Microsecond)
	case a.chance(8):
		runtime.Gosched()
	}
}
