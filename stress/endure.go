package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"
)

// A gauge is one figure of the segment or of a survivor, taken while no step runs.
type gauge struct {
	name         string
	value, slack uint64 // slack is how far it may rise in a run of any length
}

type reading []gauge

// No slack depends on the number of kills. Over 50,000, those of the peers and the objects, which between
// them have every byte that is not free, come to 2 bytes for each, and that of a survivor's heap to under 3.
const (
	lengthSlack     = 2 << 20          // a peer that loses its CPU while it has the free memory out makes the others take more
	allocatedSlack  = 320 << 10        // some free pages are kept, and what is in use may be spread over more or fewer
	peersSlack      = 32 << 10         // cards, desks and blocks of entries stay for later peers
	objectsSlack    = 64 << 10         // each live peer keeps some spare claims on keys
	threadsSlack    = 24               // Go keeps every thread that it has needed
	goroutinesSlack = 4                // each peer may keep one for its bell and one for a context
	mappingsSlack   = 4 * threadsSlack // with cgo, a thread has a stack and an arena, each with a guard
	heapSlack       = 128 << 10        // Go keeps the records of the most goroutines and threads that it has had
)

// endure makes faults, and requires that nothing has grown since a tenth of them were over.
func (h *heat) endure(ctx context.Context, s stint) error {
	began := time.Now()
	var early reading
	for _, tenths := range [...]uint64{1, 4, 7, 10} {
		part := stint{kills: (s.kills*tenths + 9) / 10}
		if !s.end.IsZero() {
			part.end = began.Add(s.end.Sub(began) / 10 * time.Duration(tenths))
		}
		if err := h.assail(ctx, part); err != nil {
			return err
		}
		now, err := h.takeStock(ctx, early)
		if now != nil {
			fmt.Fprintf(h.out, "%s after %d kills: %v\n", h.scenario.name, h.tally.kills, now)
		}
		if err != nil {
			return err
		}
		if early == nil {
			early = now
		}
	}
	return nil
}

// takeStock waits for the library to end what it does in the background after a death, as it would for any other progress.
func (h *heat) takeStock(ctx context.Context, early reading) (now reading, err error) {
	if err := h.awaitCrew(ctx); err != nil {
		return nil, err
	}
	h.ledger.shut()
	defer h.ledger.reopen()
	if err := h.awaitIdle(ctx); err != nil {
		return nil, err
	}
	for began := time.Now(); ; time.Sleep(time.Since(began) / 4) {
		late := time.Since(began) > h.stall
		if err := h.checkUp(ctx); err != nil {
			return nil, err
		}
		if now, err = h.read(); err == nil {
			err = now.exceeds(early)
		}
		if err == nil {
			return now, nil
		} else if late {
			return now, violation{err}
		}
	}
}

// checkUp has the survivors tidy up and measure themselves, one at a time.
func (h *heat) checkUp(ctx context.Context) error {
	for i, p := range h.crew[:h.scenario.survivors] {
		count := &h.ledger.vitals[i].checkUps
		before := count.Load()
		_, _ = p.stdin.Write([]byte{0}) // it fails only for a worker that has ended, which await reports
		if err := h.await(ctx, fmt.Sprintf("worker %d to measure itself", i), func() bool { return count.Load() > before }); err != nil {
			return err
		}
	}
	return nil
}

func (h *heat) read() (reading, error) {
	var file syscall.Stat_t
	if err := syscall.Fstat(int(h.segment.Fd()), &file); err != nil {
		return nil, err
	}
	fixtures, objects, err := h.view.Usage()
	if err != nil {
		return nil, err
	}
	r := reading{
		{"length", uint64(file.Size), lengthSlack},
		{"allocated", uint64(file.Blocks) * 512, allocatedSlack},
		{"peers", fixtures, peersSlack},
		{"objects", objects, objectsSlack},
	}
	for i := range h.scenario.survivors {
		v, whose := &h.ledger.vitals[i], fmt.Sprint("survivor", i, ".")
		r = append(r,
			gauge{whose + "descriptors", v.descriptors, 0},
			gauge{whose + "threads", v.threads, threadsSlack},
			gauge{whose + "goroutines", v.goroutines, goroutinesSlack},
			gauge{whose + "mappings", v.mappings, mappingsSlack},
			gauge{whose + "heap", v.heap, heapSlack})
	}
	return r, nil
}

func (r reading) exceeds(early reading) (err error) {
	for i, was := range early {
		if r[i].value > was.value+was.slack {
			err = errors.Join(err, fmt.Errorf("growth: %s was %d and is %d, and may rise by %d", was.name, was.value, r[i].value, was.slack))
		}
	}
	return err
}

func (r reading) String() string {
	var words []string
	for _, g := range r {
		words = append(words, fmt.Sprint(g.name, "=", g.value))
	}
	return strings.Join(words, " ")
}
