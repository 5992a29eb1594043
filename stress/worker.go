package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/stress/internal/fuse"
	"github.com/waitq/waitq/stress/internal/inspect"
)

// orderVariable holds a worker's order, and is what makes this program one.
const orderVariable = "WAITQ_STRESS_WORKER"

// The descriptors that a worker inherits.
const (
	segmentFD = 3 + iota
	ledgerFD
)

// crowd is more goroutines than may sleep on threads, so the rest park behind the bell.
const crowd = 20

type order struct {
	Scenario          string
	Index, Procs      int
	Spin, Crowd, Fast bool
	Seed              uint64

	Backstops         backstop.Set
	Busy, EndsThreads bool
}

// serveIfWorker does not return in a worker.
func serveIfWorker() {
	serveIfJanitor()
	text := os.Getenv(orderVariable)
	if text == "" {
		return
	}
	var o order
	exitOn(json.Unmarshal([]byte(text), &o))
	exitOn(serve(o))
	os.Exit(exitOK)
}

func exitOn(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(exitViolation)
	}
}

// serve runs steps until the driver closes standard input.
func serve(o order) error {
	at := slices.IndexFunc(scenarios, func(s scenario) bool { return s.name == o.Scenario })
	if at < 0 {
		return fmt.Errorf("there is no scenario %q", o.Scenario)
	}
	book, err := mapLedger(os.NewFile(ledgerFD, "ledger"))
	if err != nil {
		return err
	}
	backstop.Use(o.Backstops)
	w, err := newWorker(o, scenarios[at], book)
	if err != nil {
		return err
	}
	if o.Index == o.Procs {
		return standBy(w)
	}
	step, err := scenarios[at].open(w)
	if err != nil {
		return err
	}

	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	r := runner{step: step, index: o.Index, procs: o.Procs, ledger: book, account: &book.workers[o.Index], fuse: &book.fuses[o.Index], joinedAt: book.rollCall.Load()}
	r.courteous = o.Fast && scenarios[at].barges
	r.fuse.Hold(&book.atlas, &book.gate)
	if !o.Busy || !scenarios[at].barges {
		r.account.quorum.Store(int32(w.goroutines))
	}
	r.account.peer.Store(uint64(w.Self()))
	var actors sync.WaitGroup
	for i := range w.goroutines {
		a := &actor{Rand: rand.New(rand.NewPCG(o.Seed, uint64(i))), index: i, patient: ctx}
		actors.Go(func() { exitOn(r.run(a)) })
	}
	r.account.ready.Store(true)
	o.makeWeather(ctx, book)
	if err := w.answerCheckUps(); err != nil {
		return err
	}
	stop()
	if actors.Wait(); w.atEnd != nil {
		w.atEnd()
	}
	return errors.Join(w.Check(), w.ownLeak(), w.Close())
}

func awaitDismissal() {
	_, _ = io.Copy(io.Discard, os.Stdin) // an error means the same as the end
}

func newWorker(o order, s scenario, book *ledger) (w *worker, err error) {
	file := os.NewFile(segmentFD, "stress")
	var pace waitq.Option
	if !o.Spin {
		pace = waitq.WithSpin(0)
	}
	w = &worker{index: o.Index, procs: o.Procs, goroutines: cmp.Or(s.goroutines, 2), spin: o.Spin, busy: o.Busy, fast: o.Fast, ledger: book, rarities: s.rarities()}
	if s.goroutines == 0 && o.Crowd {
		w.goroutines = crowd
	}
	w.join = func(opts ...waitq.Option) (*waitq.Segment, error) { return waitq.FromFile(file, append(opts, pace)...) }
	w.Segment, err = w.join()
	return w, err
}

// ownLeak comes before Close, which would withdraw a leaked entry.
func (w *worker) ownLeak() error {
	view, err := inspect.Open(fdPath(segmentFD))
	if err != nil {
		return err
	}
	defer view.Close()
	// The library's own timers may still be waking somebody, and need a ticket for that. One that stays is a stall.
	for {
		leak := view.LeakOf(w.Self())
		if leak == nil || view.Queued(w.Self()) || errors.Is(leak, waitq.ErrCorrupt) {
			return leak
		}
		time.Sleep(time.Millisecond)
	}
}

func fdPath(fd uintptr) string { return fmt.Sprintf("/proc/self/fd/%d", fd) }

type runner struct {
	step         step
	ledger       *ledger
	account      *account
	fuse         *fuse.Fuse
	index, procs int
	courteous    bool // see [heat.feedAll]
	drawing      sync.Mutex
	joinedAt     uint32     // the last roll call that was before this worker's time
	atGate       sync.Mutex // one thread sleeps there for all
}

func (r *runner) run(a *actor) error {
	for answered := r.joinedAt; a.patient.Err() == nil; {
		if !r.ledger.begin(r.account, r.fuse) {
			r.atGate.Lock()
			r.ledger.awaitOpen(r.fuse)
			r.atGate.Unlock()
			continue
		}
		release := a.chooseContext(r.ledger.cancelling.Load())
		if !r.account.working.Load() {
			r.account.working.Store(true)
		}
		if r.draw(); r.fuse.IsSet() {
			if err := r.fuse.Light(); err != nil {
				return err
			}
		}
		switch err := r.step(a); {
		case err == nil:
			r.account.done.Add(1)
			if call := r.ledger.rollCall.Load(); call != answered && r.account.unfed.Load() > 0 {
				answered = call
				r.account.unfed.Add(-1)
			}
		case errors.Is(err, a.ctx.Err()) || errors.Is(err, a.patient.Err()):
			r.account.cancelled.Add(1)
		default:
			return err
		}
		release()
		r.account.busy.Add(-1)
		if r.courteous && answered == r.ledger.rollCall.Load() && r.ledger.sum(r.procs, unfed) > 0 {
			time.Sleep(time.Millisecond)
		}
	}
	return nil
}

// chooseContext sets a.ctx. Deadlines and cancellation end a sleep by different paths, so it uses both.
func (a *actor) chooseContext(cancelling bool) (release func()) {
	if !cancelling || a.chance(2) {
		a.ctx = a.patient
		return func() {}
	}
	d := time.Duration(a.Int64N(int64(time.Microsecond) << a.IntN(12)))
	if a.chance(2) {
		a.ctx, release = context.WithTimeout(a.patient, d)
		return release
	}
	ctx, cancel := context.WithCancel(a.patient)
	timer := time.AfterFunc(d, cancel)
	a.ctx = ctx
	return func() { timer.Stop(); cancel() }
}
