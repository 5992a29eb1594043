package main

import (
	"context"
	"errors"
	"slices"
	"time"
)

// feedAll is a roll call: every goroutine must succeed in a step while the others carry on. The
// rest of a heat cannot show starvation, since a drain, a fault or a deadline ends each wait.
//
// Where newcomers barge, that can take seconds. So at the fast pace, those that have answered there pause between steps.
func (h *heat) feedAll(ctx context.Context) error {
	if err := h.awaitCrew(ctx); err != nil {
		return err
	}
	began, steps, lastStep := time.Now(), uint64(0), time.Now()
	for i := range h.procs {
		h.ledger.workers[i].unfed.Store(h.ledger.workers[i].quorum.Load())
	}
	h.ledger.rollCall.Add(1)
	err := h.await(ctx, "every goroutine to finish a step", func() bool {
		if now := h.ledger.sum(h.procs, stepsDone); now != steps {
			steps, lastStep = now, time.Now()
		}
		return h.ledger.sum(h.procs, unfed) == 0
	})
	h.tally.hungriest = max(h.tally.hungriest, time.Since(began))
	if !errors.Is(err, errStall) || time.Since(lastStep) > h.stall/2 {
		return err
	}
	starving := slices.IndexFunc(h.crew, func(p *process) bool { return unfed(&h.ledger.workers[p.index]) > 0 })
	return violationf("starvation: a goroutine of worker %d finished no step in %v, while others finished %d", starving, h.stall, steps)
}
