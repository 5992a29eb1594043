package main

import (
	"sync/atomic"

	"github.com/waitq/waitq/stress/internal/fuse"
)

// A lottery is how a volley finds its victims. A worker that the driver chose would usually be asleep or off
// its CPU. So once the crew has done some steps, each lot goes to the next eligible worker that begins one.
type lottery struct {
	opensAt atomic.Uint64 // a count of steps done, or zero while nothing is to be drawn
	lots    [mostVictims]lot
}

type lot struct {
	plan  fuse.Plan
	owner atomic.Int32 // one more than a worker's index, or one of these
}

const (
	mostVictims = 3

	withdrawn, onOffer = 0, -1
)

// offer needs every lot withdrawn or its owner dead.
func (l *lottery) offer(plans []fuse.Plan, opensAt uint64) {
	for i, plan := range plans {
		l.lots[i].plan = plan
		l.lots[i].owner.Store(onOffer)
	}
	l.opensAt.Store(opensAt)
}

// owners returns who has drawn a lot so far.
func (l *lottery) owners() (indexes []int) {
	for i := range l.lots {
		if owner := l.lots[i].owner.Load(); owner > 0 {
			indexes = append(indexes, int(owner-1))
		}
	}
	return indexes
}

// close withdraws the lots that are left, and returns who has drawn the others.
func (l *lottery) close() (indexes []int) {
	l.opensAt.Store(0)
	for i := range l.lots {
		if owner := l.lots[i].owner.Swap(withdrawn); owner > 0 {
			indexes = append(indexes, int(owner-1))
		}
	}
	return indexes
}

// draw may doom the worker, which is about to begin a step.
func (r *runner) draw() {
	l := &r.ledger.lottery
	if at := l.opensAt.Load(); at == 0 || !r.account.eligible.Load() || r.ledger.sum(r.procs, stepsDone) < at {
		return
	}
	r.drawing.Lock()
	defer r.drawing.Unlock()
	for i := 0; i < len(l.lots) && !r.fuse.IsSet(); i++ {
		if l.lots[i].owner.CompareAndSwap(onOffer, int32(r.index+1)) {
			r.fuse.Set(l.lots[i].plan)
		}
	}
}
