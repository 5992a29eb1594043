package main

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/shmsync"
)

// Holders of a Mutex are killed while frozen peers, which hold nothing, swallow the hints.
var _ = register(scenario{name: "bystanders", procs: 3, goroutines: 1, drains: true, bystanders: true, climate: frozen, open: func(w *worker) (step, error) {
	m, mutexErr := shmsync.OpenMutex(w.Segment, "mutex")
	d, err := openDocument(w)
	return func(a *actor) error { return d.write(a, slowMutex{m}) }, cmp.Or(mutexErr, err)
}})

// slowMutex is nearly always held, and waited for.
type slowMutex struct{ *shmsync.Mutex }

func (m slowMutex) Unlock() {
	time.Sleep(3 * time.Millisecond)
	m.Mutex.Unlock()
}

// seatBystanders starts one more process, whose idle peers come before the workers on every futex
// that a death wakes. With -stop, it is frozen until the heat ends.
func (h *heat) seatBystanders(ctx context.Context) (err error) {
	if h.bystander, err = h.hire(h.procs); err != nil {
		return err
	}
	if err := h.await(ctx, "the bystanders to open the segment", h.ledger.workers[h.procs].ready.Load); err != nil || !h.freezes() {
		return err
	}
	_, err = h.halt(h.bystander)
	return err
}

// standBy is that process. It has a peer in every lane.
func standBy(w *worker) (err error) {
	peers := []*waitq.Segment{w.Segment}
	for len(peers) < layout.Lanes {
		s, err := w.join()
		if err != nil {
			return err
		}
		peers = append(peers, s)
	}
	w.ledger.workers[w.index].ready.Store(true)
	awaitDismissal()
	for _, s := range peers {
		err = errors.Join(err, s.Close())
	}
	return err
}
