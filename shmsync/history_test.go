package shmsync_test

import (
	"context"
	"encoding/json"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmsync"
)

// Several processes record what they called and what came back, and porcupine
// searches for one order of it all that a sequential model allows.

const (
	recorders = 3 // processes
	clients   = 2 // goroutines in each
	steps     = 150
)

type verb string

const (
	acquire     verb = "acquire" // may fail, by its deadline or for a waiter ahead of it
	try         verb = "try"     // fails only if it must
	release     verb = "release"
	complete    verb = "complete"
	completeAll verb = "complete all"
	completed   verb = "completed"
	reset       verb = "reset"
)

type event struct {
	Verb         verb
	N            int64
	OK           bool
	Call, Return int64
}

// client records one goroutine's history. Its clock is a shared counter, which is exact between processes.
type client struct {
	*rand.Rand
	clock   *atomic.Int64
	history []event
}

func (c *client) record(v verb, n int64, call func() bool) bool {
	e := event{Verb: v, N: n, Call: c.clock.Add(1)}
	start := time.Now()
	if e.OK = call(); v == try && time.Since(start) >= precedence.Patience {
		e.Verb = acquire // it may have given up on a waiter that is as good as stopped
	}
	e.Return = c.clock.Add(1)
	c.history = append(c.history, e)
	return e.OK
}

func (c *client) do(v verb, n int64, call func()) {
	c.record(v, n, func() bool { call(); return true })
}

func (c *client) wait(n int64, call func(context.Context) error) bool {
	ctx, cancel := context.WithTimeout(context.Background(), time.Microsecond<<c.IntN(12))
	defer cancel()
	return c.record(acquire, n, func() bool { return call(ctx) == nil })
}

// borrow takes n of a lock's capacity in one of its two ways, and gives that back.
func (c *client) borrow(n int64, lock func(context.Context) error, tryVerb verb, tryLock func() bool, unlock func()) {
	if c.IntN(3) == 0 && c.record(tryVerb, n, tryLock) || c.wait(n, lock) {
		if c.IntN(4) == 0 {
			time.Sleep(20 * time.Microsecond)
		}
		c.do(release, n, unlock)
	}
}

// capacityModel is a lock of any kind: a writer takes all of the capacity, and a reader one part.
func capacityModel(capacity int64) porcupine.Model {
	return porcupine.Model{
		Init: func() any { return capacity },
		Step: func(state, input, _ any) (bool, any) {
			switch free, e := state.(int64), input.(event); {
			case e.Verb == release:
				return true, free + e.N
			case e.OK:
				return e.N <= free, free - e.N
			default:
				return e.Verb != try || e.N > free, free
			}
		},
	}
}

// completionModel's state is the number pending, or all.
var completionModel = porcupine.Model{
	Init: func() any { return 0 },
	Step: func(state, input, _ any) (bool, any) {
		const all = -1
		switch pending, e := state.(int), input.(event); {
		case e.Verb == reset:
			return true, 0
		case e.Verb == completeAll || pending == all:
			return e.OK || e.Verb == acquire, all
		case e.Verb == complete:
			return true, pending + 1
		case e.Verb == completed:
			return e.OK == (pending > 0), pending
		case e.OK:
			return pending > 0, pending - 1
		default:
			return e.Verb == acquire || pending == 0, pending
		}
	},
}

// brokenLock looks and then takes, in two steps.
type brokenLock struct{ held *atomic.Bool }

func (b brokenLock) TryLock() bool {
	if b.held.Load() {
		return false
	}
	time.Sleep(50 * time.Microsecond)
	b.held.Store(true)
	return true
}

func (b brokenLock) Lock(ctx context.Context) error {
	for !b.TryLock() {
		if err := ctx.Err(); err != nil {
			return err
		}
		time.Sleep(10 * time.Microsecond)
	}
	return nil
}

var subjects = map[string]struct {
	model porcupine.Model
	want  porcupine.CheckResult
	open  func(*waitq.Segment) (step func(*client))
}{
	"Mutex": {capacityModel(1), porcupine.Ok, func(s *waitq.Segment) func(*client) {
		m := must(shmsync.OpenMutex(s, "subject"))
		return func(c *client) { c.borrow(1, m.Lock, try, m.TryLock, m.Unlock) }
	}},
	"broken": {capacityModel(1), porcupine.Illegal, func(s *waitq.Segment) func(*client) {
		b := brokenLock{must(waitq.Var[atomic.Bool](s, "subject"))}
		return func(c *client) { c.borrow(1, b.Lock, acquire, b.TryLock, func() { b.held.Store(false) }) }
	}},
	"RWMutex": {capacityModel(recorders * clients), porcupine.Ok, func(s *waitq.Segment) func(*client) {
		m := must(shmsync.OpenRWMutex(s, "subject"))
		return func(c *client) {
			if c.IntN(6) == 0 {
				c.borrow(recorders*clients, m.Lock, acquire, m.TryLock, m.Unlock)
			} else {
				c.borrow(1, m.RLock, acquire, m.TryRLock, m.RUnlock)
			}
		}
	}},
	"Semaphore": {capacityModel(permits), porcupine.Ok, func(s *waitq.Segment) func(*client) {
		sem := must(shmsync.OpenSemaphore(s, "subject", permits))
		return func(c *client) {
			n := 1 + c.Int64N(1+c.Int64N(permits))
			c.borrow(n, func(ctx context.Context) error { return sem.Acquire(ctx, n) },
				acquire, func() bool { return sem.TryAcquire(n) }, func() { sem.Release(n) })
		}
	}},
	"Completion": {completionModel, porcupine.Ok, func(s *waitq.Segment) func(*client) {
		done := must(shmsync.OpenCompletion(s, "subject"))
		return func(c *client) {
			switch n := c.IntN(20); {
			case n == 0:
				c.do(completeAll, 0, done.CompleteAll)
			case n < 3:
				c.do(reset, 0, done.Reset)
			case n < 9:
				c.do(complete, 0, done.Complete)
			case n < 11:
				c.record(completed, 0, done.Completed)
			case n < 14:
				c.record(try, 0, done.TryWait)
			default:
				c.wait(0, done.Wait)
			}
		}
	}},
}

var recorder = testproc.NewRole("recorder", func(child *testproc.Child) {
	s := must(waitq.Open(child.Args[0]))
	step := subjects[child.Args[1]].open(s)
	together := must(shmsync.OpenBarrier(s, "together", recorders*clients))
	var all sync.WaitGroup
	var histories [clients][]event
	for i := range histories {
		c := &client{Rand: rand.New(rand.NewPCG(uint64(child.Int(2)), uint64(i))), clock: must(waitq.Var[atomic.Int64](s, "clock"))}
		all.Go(func() {
			for n := range steps {
				if n%25 == 0 { // keeps the clients overlapping on a busy machine
					must(together.Wait(context.Background()))
				}
				step(c)
			}
			histories[i] = c.history
		})
	}
	all.Wait()
	child.Say("%s", must(json.Marshal(slices.Concat(histories[:]...))))
	child.Hear()
})

func TestHistoriesAreLinearizable(t *testing.T) {
	for name, subject := range subjects {
		t.Run(name, func(t *testing.T) {
			path := testproc.SegmentPath(t)
			var children []*testproc.Process
			for seed := range recorders {
				children = append(children, recorder.Start(t, path, name, strconv.Itoa(seed)))
			}
			var history []porcupine.Operation
			succeeded, overlapped := 0, 0
			for _, child := range children {
				var events []event
				require.NoError(t, json.Unmarshal([]byte(child.Hear()), &events))
				for _, e := range events {
					history = append(history, porcupine.Operation{Input: e, Call: e.Call, Return: e.Return})
					if e.Verb == acquire && e.OK {
						succeeded++
					}
					if e.Return > e.Call+1 {
						overlapped++
					}
				}
			}
			require.Positive(t, succeeded)
			require.Positive(t, overlapped, "the history proves nothing")
			require.Equal(t, subject.want, porcupine.CheckOperationsTimeout(subject.model, history, testproc.Patience))
		})
	}
}
