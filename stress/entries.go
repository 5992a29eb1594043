package main

import "github.com/waitq/waitq"

// Tokens are handed over through entries, by the steps that Wait would take.
var _ = register(scenario{name: "entries", drains: true, barges: true, audit: auditTokens, open: func(w *worker) (step, error) {
	t, err := openTokens(w.Segment)
	if err != nil {
		return nil, err
	}
	entries := make([]*waitq.Entry, w.goroutines)
	for i := range entries {
		entries[i] = t.queue.NewEntry(waitq.Exclusive())
	}
	byHand := func(a *actor, claim func() bool) error { return waitByHand(a, entries[a.index], claim) }
	return func(a *actor) error { return t.use(a, t.tokens[:], byHand, t.wake) }, nil
}})

func waitByHand(a *actor, e *waitq.Entry, cond func() bool) error {
	defer e.Finish()
	if a.chance(2) {
		if err := e.Add(a.ctx); err != nil {
			return err
		}
	}
	for {
		// A wake-up that Schedule reported is ours to use, so the test comes before giving up.
		err := e.Prepare(a.ctx)
		if cond() {
			return nil
		}
		if err == nil {
			err = e.Schedule(a.ctx)
		}
		if err != nil {
			return err
		}
	}
}
