package main

import (
	"context"
	"slices"
	"time"
)

// A rarity is a path that a scenario is for, and that a run could miss with no other sign.
type rarity string

const maxRarities = 16

func (s scenario) rarities() []rarity { return slices.Concat(s.reaches, s.reachesByKills) }

func (w *worker) reach(r rarity) { w.ledger.reached[slices.Index(w.rarities, r)].Add(1) }

// reached says whether any worker has, in this heat.
func (w *worker) reached(r rarity) bool {
	return w.ledger.reached[slices.Index(w.rarities, r)].Load() > 0
}

// pursue goes on with a phase until the run has taken some paths.
func (h *heat) pursue(ctx context.Context, paths []rarity, act func(context.Context) error) error {
	all, began := h.scenario.rarities(), time.Now()
	for _, r := range paths {
		for i := slices.Index(all, r); h.tally.reached[i]+h.ledger.reached[i].Load() == 0; {
			if time.Since(began) > h.stall {
				return violationf("in %v more, a rare path was never reached: %s", h.stall, r)
			}
			if err := act(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}
