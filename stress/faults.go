package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/stress/internal/fuse"
)

// killsPerStop favours kills, because a stop takes far longer.
const killsPerStop = 6

// injure makes one fault, or a few that overlap. The workers must then recover before the next can help them.
func (h *heat) injure(ctx context.Context) (err error) {
	time.Sleep(h.upTo(2 * time.Millisecond))
	victims := h.mortals()
	// Most victims are at work, but some are still opening the segment.
	if first := &h.ledger.workers[victims[0]]; h.rand.IntN(8) != 0 {
		if err := h.await(ctx, "a new worker to open the segment", first.ready.Load); err != nil {
			return err
		}
	}
	if h.rand.IntN(2) == 0 || h.scenario.bystanders {
		h.aim(victims)
	}
	if h.stop || h.kill {
		h.ledger.upsets.Add(1)
	}
	switch {
	case h.stop && !h.scenario.bystanders && (!h.kill || killsPerStop*h.tally.stops < h.tally.kills):
		err = h.suspend(ctx, victims[0], victims[1])
	case h.kill:
		err = h.replace(ctx, victims[:1+h.rand.IntN(4)/3]...)
	}
	if err != nil {
		return err
	}
	h.ledger.upsets.Add(h.ledger.upsets.Load() % 2)
	return h.watch(ctx)
}

// mortals returns the workers that may be killed, in a random order.
func (h *heat) mortals() []int {
	return slices.DeleteFunc(h.rand.Perm(h.procs), func(i int) bool { return i < h.scenario.survivors })
}

// aim moves a worker that holds a queue's lock to the front of victims. One picked at random is nearly always asleep.
func (h *heat) aim(victims []int) {
	pid := h.view.Holder(300 * time.Microsecond)
	if at := slices.IndexFunc(victims, func(i int) bool { return h.crew[i].cmd.Process.Pid == pid }); at > 0 {
		victims[0], victims[at] = victims[at], victims[0]
	}
}

// suspend stops or freezes a worker, at times for longer than a wake waits for a lock. It, or another, may be killed meanwhile.
func (h *heat) suspend(ctx context.Context, victim, other int) error {
	p := h.crew[victim]
	resume, err := h.halt(p)
	if err != nil {
		return err
	}
	time.Sleep(h.upTo(80 * time.Millisecond >> h.rand.IntN(4)))
	if h.kill && h.rand.IntN(4) == 0 {
		if h.freezes() { // it cannot die while it is frozen
			p.doom(false)
			if err := resume(); err != nil {
				return err
			}
		}
		return h.replace(ctx, victim)
	}
	if h.kill && h.rand.IntN(4) == 0 {
		if err := h.fell(other); err != nil {
			return err
		}
		time.Sleep(h.upTo(2 * time.Millisecond))
		return cmp.Or(resume(), h.rehire(other))
	}
	return resume()
}

func (h *heat) freezes() bool { return h.climate.freezes && h.freezer != nil }

func (h *heat) halt(p *process) (resume func() error, err error) {
	h.tally.stops++
	if !h.freezes() {
		p.signal(syscall.SIGSTOP)
		return func() error { p.signal(syscall.SIGCONT); return nil }, nil
	}
	h.tally.freezes++
	if err = h.freezer.Freeze(p.cmd.Process.Pid); errors.Is(err, syscall.ESRCH) {
		err = nil // it has ended, which verdict reports
	}
	return h.thaw, err
}

// replace kills workers in quick succession, so that one may die while it repairs another.
func (h *heat) replace(ctx context.Context, victims ...int) error {
	// With the gate shut at the moment of death, the survivors must finish with no new call to help them.
	alone := h.rand.IntN(2) == 0 || h.scenario.bystanders
	if alone && h.scenario.drains {
		h.ledger.shut()
	}
	for _, i := range victims {
		if err := h.fell(i); err != nil {
			return err
		}
	}
	// A newcomer would settle the deaths. Behind frozen bystanders, one need be noticed only if somebody waits.
	if alone && !h.scenario.bystanders {
		if err := h.awaitRetirement(ctx, victims); err != nil {
			return err
		}
	}
	if alone && h.scenario.drains {
		if err := h.drain(ctx); err != nil {
			return err
		}
	}
	return h.rehire(victims...)
}

// awaitRetirement requires the survivors to notice each death, even of a peer that held nothing.
func (h *heat) awaitRetirement(ctx context.Context, victims []int) error {
	if h.ledger.sum(h.procs, notReady) == uint64(h.procs) {
		return nil
	}
	for _, i := range victims {
		id := waitq.PeerID(h.ledger.workers[i].peer.Load())
		if err := h.await(ctx, fmt.Sprintf("the death of peer %d to be noticed", id), func() bool { return !h.view.Alive(id) }); err != nil {
			return err
		}
	}
	return nil
}

func (h *heat) fell(index int) error {
	p := h.crew[index]
	if h.canRelease && !p.killed && !p.gone() && h.rand.IntN(2) == 0 {
		p.doom(true)
		h.tally.released++
	}
	if err := p.kill(); err != nil {
		return err
	}
	if h.tally.kills++; p.diedOfKill() {
		h.tally.countKill(h.ledger, index)
	}
	account := &h.ledger.workers[index]
	account.busy.Store(0)
	account.ready.Store(false)
	account.working.Store(false)
	return nil
}

func (h *heat) rehire(indexes ...int) error {
	for _, i := range indexes {
		h.ledger.fuses[i] = fuse.Fuse{}
		p, err := h.hire(i)
		if err != nil {
			return err
		}
		h.crew[i] = p
	}
	return nil
}
