package main

import (
	"context"
	"time"

	"github.com/waitq/waitq/stress/internal/fuse"
)

// This file is the fast pace. Workers that never rest would leave their replacements little CPU to start on, so
// the gate is mostly shut from a death until the crew is whole again. That also leaves the survivors to recover unaided.

const (
	// killsPerLull bounds how long deaths, which make every waiter test again, can hide a lost wake-up that no drain shows.
	killsPerLull = 32

	workPatience = time.Millisecond      // after this, one step is work enough between two volleys
	drawPatience = 2 * time.Millisecond  // after this more with no lot drawn, a worker is killed from outside
	fusePatience = 20 * time.Millisecond // and after this, one that has drawn a lot and lives
)

// barrage kills until a stint is over, with a lull after every few kills.
func (h *heat) barrage(ctx context.Context, s stint) error {
	if err := h.thaw(); err != nil { // behind frozen bystanders, each death would wait for the patrol
		return err
	}
	for !h.over(s) {
		h.ledger.cancelling.Store(h.rand.IntN(2) == 0)
		h.ledger.restHogs(h.rand.IntN(16) != 0) // among them, a death takes tens of milliseconds
		for lull := h.tally.atWork + killsPerLull; h.tally.atWork < lull && !h.over(s); {
			if err := h.volley(ctx); err != nil {
				return err
			}
		}
		if err := h.lull(ctx); err != nil {
			return err
		}
		if h.stop && h.rand.IntN(8) == 0 {
			if err := h.injure(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// lull has no death, and after a moment no cancellation. Every goroutine must then finish a step, so none was left asleep.
func (h *heat) lull(ctx context.Context) error {
	h.tally.lulls++
	h.ledger.cancelling.Store(true)
	h.ledger.reopen()
	if err := h.watch(ctx); err != nil {
		return err
	}
	h.ledger.cancelling.Store(false)
	if err := h.feedAll(ctx); err != nil {
		return err
	}
	if err := h.watch(ctx); err != nil {
		return err
	}
	if err := h.view.Check(); err != nil {
		return violation{err}
	}
	return nil
}

// volley opens the gate, requires progress, kills a few workers, requires the rest to recover, and replaces the dead.
func (h *heat) volley(ctx context.Context) error {
	alone := h.rand.IntN(4) != 0
	h.ledger.upsets.Add(1)
	victims, err := h.shoot(ctx, alone)
	if err != nil {
		return err
	}
	if err := h.awaitRetirement(ctx, victims); err != nil {
		return err
	}
	if h.ledger.shut(); h.scenario.drains {
		if err := h.awaitIdle(ctx); err != nil {
			return err
		}
	}
	if err := h.rehire(victims...); err != nil {
		return err
	}
	if h.rand.IntN(16) == 0 { // most likely while it opens the segment
		h.nap(h.upTo(2 * time.Millisecond))
		if err := h.fell(victims[0]); err != nil {
			return err
		}
		if err := h.rehire(victims[0]); err != nil {
			return err
		}
	}
	defer h.ledger.upsets.Add(1)
	return h.awaitCrew(ctx)
}

// shoot returns its victims when they are dead. If the survivors are to be alone, the last to be doomed shuts the gate as it dies.
func (h *heat) shoot(ctx context.Context, alone bool) ([]int, error) {
	mortals := h.mortals()
	plans := make([]fuse.Plan, 1+h.rand.IntN(min(mostVictims, len(mortals), h.procs-1)))
	for i := range plans {
		plans[i] = h.plan(alone && i == len(plans)-1)
	}
	// Some are spared, or a worker that seldom begins a step would never die, and one that often does would never grow old.
	eligible := len(plans) + h.rand.IntN(len(mortals)-len(plans)+1)
	for n, i := range mortals {
		h.ledger.workers[i].eligible.Store(n < eligible)
	}
	lottery, before := &h.ledger.lottery, h.ledger.sum(h.procs, stepsDone)
	lottery.offer(plans, before+1+h.rand.Uint64N(uint64(4*h.procs)))
	h.ledger.reopen()

	drawn := func() bool { return len(lottery.owners()) == len(plans) }
	if h.linger(workPatience, drawn); !drawn() {
		if err := h.await(ctx, "any step to succeed", func() bool { return h.ledger.sum(h.procs, stepsDone) > before }); err != nil {
			return nil, err
		}
		lottery.opensAt.Store(before + 1)
		h.linger(drawPatience, func() bool { return len(lottery.owners()) > 0 })
	}
	victims := lottery.close()
	if len(victims) < len(plans) && alone {
		h.ledger.shut()
	}
	end := time.Now().Add(fusePatience)
	if len(victims) == 0 {
		victims, end = mortals[:1], time.Now()
	}
	for _, i := range victims {
		h.crew[i].awaitEnd(end)
		if alone && i == victims[len(victims)-1] {
			h.ledger.shut()
		}
		if err := h.fell(i); err != nil {
			return nil, err
		}
	}
	return victims, nil
}

// linger waits for something that need not happen.
func (h *heat) linger(limit time.Duration, done func() bool) {
	for began := time.Now(); !done() && time.Since(began) < limit; {
		h.nap(limit / 4)
	}
}

// plan mostly aims at the library's instructions. The rest die wherever they are, which is often asleep.
func (h *heat) plan(shuts bool) fuse.Plan {
	p := fuse.Plan{First: h.upTo(time.Microsecond << (3 + h.rand.IntN(6))), Period: 15*time.Microsecond + h.upTo(20*time.Microsecond)}
	if h.rand.IntN(8) != 0 {
		p.Fresh, p.Aimed = h.rand.Uint32N(32), 128
	}
	if shuts {
		p.Last = gateShut
	}
	return p
}
