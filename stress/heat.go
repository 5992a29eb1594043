package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/stress/internal/inspect"
)

// A violation is a fault in the library, as opposed to a failure to run the test.
type violation struct{ error }

func (v violation) Unwrap() error { return v.error }

var errStall = errors.New("stall")

func violationf(format string, args ...any) error { return violation{fmt.Errorf(format, args...)} }

// heat is one scenario's run on a new segment, with spinning on or off.
type heat struct {
	settings
	tools
	scenario scenario
	climate  climate
	spin     bool
	rand     *rand.Rand
	tally    *tally
	out      io.Writer

	ledger     *ledger
	ledgerFile *os.File
	segment    *os.File // anonymous, so nothing is left behind however the driver ends
	view       *inspect.Segment
	crew       []*process
	busy       int      // the worker that a busy climate keeps busy
	crowded    bool     // the first worker has a crowd, if the scenario allows
	bystander  *process // nil unless the scenario has one
}

// run prints the state of every peer to w if it returns a violation.
func (h *heat) run(ctx context.Context, s stint, w io.Writer) error {
	h.procs = cmp.Or(h.scenario.procs, h.procs)
	h.stop = h.stop && !h.scenario.lasts() // the file may grow by what a stopped peer keeps from the others
	h.busy = h.rand.IntN(h.procs)
	// With a busy worker in the line, a crowd takes seconds to go through a lock.
	h.crowded = !h.climate.busy || time.Until(s.end) > longestHeat/2 && !h.fast
	defer backstop.Use(backstop.Use(h.climate.backstops))
	if err := h.createSegment(); err != nil {
		return err
	}
	defer h.segment.Close()
	defer h.view.Close()
	defer func() {
		// The heat already has its result.
		_ = h.thaw()
		for _, p := range h.everyone() {
			_ = p.kill()
		}
	}()

	err := h.drive(ctx, s)
	h.tally.record(h)
	if errors.As(err, new(violation)) {
		fmt.Fprintf(w, "FAIL: %s with spin %s, -climate %s, -seed %d: %v\n\n", h.scenario.name, onOff(h.spin), h.climate.name, h.seed, err)
		h.view.Dump(w)
		for _, p := range h.crew {
			p.dump(w)
		}
	}
	return err
}

func (h *heat) everyone() []*process {
	if h.bystander == nil {
		return h.crew
	}
	return append(slices.Clip(h.crew), h.bystander)
}

func onOff(b bool) string {
	if b {
		return "on"
	}
	return "off"
}

// createSegment leaves the driver no peer, so that only mortal workers make repairs.
func (h *heat) createSegment() error {
	s, err := waitq.Anonymous()
	if err != nil {
		return err
	}
	defer s.Close()
	if h.segment, err = s.File(); err != nil {
		return err
	}
	if h.view, err = inspect.Open(fdPath(h.segment.Fd())); err != nil {
		return errors.Join(err, h.segment.Close())
	}
	return nil
}

func (h *heat) drive(ctx context.Context, s stint) error {
	h.ledger.heatLedger = heatLedger{}
	if h.scenario.bystanders {
		if err := h.seatBystanders(ctx); err != nil {
			return err
		}
	}
	for i := range h.procs {
		p, err := h.hire(i)
		if err != nil {
			return err
		}
		h.crew = append(h.crew, p)
	}
	if err := h.feedAll(ctx); err != nil {
		return err
	}
	if err := h.warmUp(ctx, s); err != nil {
		return err
	}
	assail := h.assail
	if h.scenario.lasts() {
		assail = h.endure
	}
	if err := assail(ctx, s); err != nil {
		return err
	}
	return h.finish(ctx)
}

// assail makes faults at the run's pace.
func (h *heat) assail(ctx context.Context, s stint) (err error) {
	if h.fast {
		return h.barrage(ctx, s)
	}
	for err == nil && !h.over(s) {
		err = h.injure(ctx)
	}
	return err
}

// briefPhase is how long a fast heat spends on each phase before its kills.
const briefPhase = 20 * time.Millisecond

// warmUp goes as far as the first faults.
func (h *heat) warmUp(ctx context.Context, s stint) error {
	// A death makes every waiter test again, and so does a cancellation for its own waiter. Either
	// can hide a lost wake-up, so the first phase has neither, and the second has no faults.
	began, length := time.Now(), time.Until(s.end)/5
	if h.fast || h.scenario.lasts() {
		length = briefPhase
	}
	var byKills []rarity
	if h.kill {
		byKills = h.scenario.reachesByKills
	}
	for _, phase := range []struct {
		until      time.Duration // since the first began
		cancelling bool
		act        func(context.Context) error
		reaches    []rarity
	}{{length, false, h.watch, nil}, {2 * length, true, h.watch, h.scenario.reaches}, {0, true, h.injure, byKills}} {
		h.ledger.cancelling.Store(phase.cancelling)
		for once := true; once || time.Since(began) < phase.until; once = false {
			if err := phase.act(ctx); err != nil {
				return err
			}
		}
		if err := h.pursue(ctx, phase.reaches, phase.act); err != nil {
			return err
		}
	}
	return nil
}

func (h *heat) awaitCrew(ctx context.Context) error {
	return h.await(ctx, "the workers to open the segment", func() bool { return h.ledger.sum(h.procs, notReady) == 0 })
}

func (h *heat) hire(index int) (*process, error) {
	o := order{
		Scenario: h.scenario.name, Index: index, Procs: h.procs, Spin: h.spin, Seed: h.rand.Uint64(), Crowd: h.crowded && index == 0,
		Fast: h.fast, Backstops: h.climate.backstops, Busy: h.climate.busy && index == h.busy, EndsThreads: h.climate.endsThreads,
	}
	return startProcess(o, h.segment, h.ledgerFile, &h.ledger.fuses[index])
}

// await polls until done, and calls it a stall if that takes too long.
func (h *heat) await(ctx context.Context, what string, done func() bool) error {
	// The wait is added up from short sleeps, so that suspending the driver or the machine is no stall.
	for waited := time.Duration(0); ; {
		finished := done()
		for _, p := range h.everyone() {
			if p.gone() && p.verdict() != nil {
				return p.verdict()
			}
		}
		switch {
		case finished || ctx.Err() != nil:
			return ctx.Err()
		case waited > h.stall:
			return violationf("%w: waited %v for %s", errStall, h.stall, what)
		}
		nap := min(waited/4+100*time.Microsecond, 10*time.Millisecond)
		h.nap(nap)
		waited += nap
	}
}

// nap is exact at the fast pace. In an idle process, Go's own sleep takes a millisecond at least.
func (h *heat) nap(d time.Duration) {
	if !h.fast {
		time.Sleep(d)
		return
	}
	for left := syscall.NsecToTimespec(int64(d)); errors.Is(syscall.Nanosleep(&left, &left), syscall.EINTR); {
	}
}

// watch requires progress from now on and, of a scenario that drains, that every running step ends.
func (h *heat) watch(ctx context.Context) error {
	before := h.ledger.sum(h.procs, stepsDone)
	time.Sleep(h.upTo(time.Millisecond))
	err := h.await(ctx, "any step to succeed", func() bool { return h.ledger.sum(h.procs, stepsDone) > before })
	if err != nil || !h.scenario.drains {
		return err
	}
	h.ledger.shut()
	return h.drain(ctx)
}

// drain follows the shutting of the gate, and opens it again.
func (h *heat) drain(ctx context.Context) error {
	err := h.awaitIdle(ctx)
	if err == nil {
		h.ledger.reopen()
	}
	return err
}

// awaitIdle needs the gate shut.
func (h *heat) awaitIdle(ctx context.Context) error {
	err := h.await(ctx, "the running steps to end", func() bool { return h.ledger.sum(h.procs, stepsBusy) == 0 })
	if err == nil {
		h.tally.drains++
	}
	return err
}

func (h *heat) upTo(d time.Duration) time.Duration { return time.Duration(h.rand.Int64N(int64(d))) }

// finish has the workers check themselves and close, and then checks what they left.
func (h *heat) finish(ctx context.Context) error {
	h.ledger.upsets.Add(1)
	if err := h.thaw(); err != nil {
		return err
	}
	for _, p := range h.everyone() {
		_ = p.stdin.Close() // already closed if the worker has ended
	}
	for _, p := range h.everyone() {
		if err := h.await(ctx, fmt.Sprintf("worker %d to cancel its steps and close", p.index), p.gone); err != nil {
			return err
		}
	}
	audited := make(chan error, 1)
	go func() { audited <- h.audit() }()
	if err := h.await(ctx, "the audit", func() bool { return len(audited) > 0 }); err != nil {
		return err
	}
	if err := <-audited; err != nil {
		return violation{err}
	}
	return nil
}

func (h *heat) audit() error {
	s, err := waitq.FromFile(h.segment)
	if err != nil {
		return err
	}
	defer s.Close()
	if peers := s.Peers(); len(peers) != 1 {
		return fmt.Errorf("every worker has gone, but the peers are %+v", peers)
	}
	if err := cmp.Or(s.Check(), h.view.Leak()); err != nil {
		return err
	}
	// A newcomer takes over the entries of a peer that has gone, so deaths use up no space.
	if blocks, err := h.view.Blocks(); err != nil || blocks > 4*(h.procs+crowd) {
		return cmp.Or(err, fmt.Errorf("leaked entries: %d workers have used %d blocks of them", h.procs, blocks))
	}
	if h.scenario.audit == nil {
		return nil
	}
	return h.scenario.audit(s)
}
