package main

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc/host"
)

// A holder releases without a fence just as a waiter arrives, on a CPU where a thread has ended, so that membarrier may
// miss it. The release comes behind stores that miss the cache. Nothing follows it until the waiter has had the lock.
var (
	_ = register(lightRelease("light-mutex", mutexClaims))
	_ = register(lightRelease("light-rwmutex", rwMutexClaims))
	_ = register(lightRelease("light-semaphore", semaphoreClaims))
)

// deepBallast is beyond the shared cache too, because the release must stay late for a whole system call.
const deepBallast = 256 << 20

func lightRelease(name string, open openClaims) scenario {
	return scenario{name: name, procs: 2, goroutines: 1, climate: threads, open: func(w *worker) (step, error) {
		pinProcess(w.index)
		lock, lockErr := open(w.Segment)
		shared, err := waitq.Var[handOver](w.Segment, "hand-over")
		if err := cmp.Or(lockErr, err); err != nil {
			return nil, err
		}
		if w.index == 0 {
			return func(a *actor) error { return shared.arrive(a, lock.whole) }, nil
		}
		h := lightHolder{handOver: shared, claim: lock.part, ballast: make([]byte, 0, deepBallast), warmUp: fence.Often, longest: 4 * time.Microsecond}
		if h.piece = 1 << 20; w.fast { // or most kills would find it growing
			h.piece = 16 << 10
		}
		if w.spin {
			h.longest = 2 * w.SpinLimit()
		}
		return h.hold, nil
	}}
}

// handOver counts rounds.
type handOver struct {
	begun atomic.Uint64
	_     [120]byte
	ended atomic.Uint64
}

func (h *handOver) arrive(a *actor, c claim) error {
	round := h.ended.Load() + 1
	if err := a.spinUntil(&h.begun, round); err != nil {
		return err
	}
	if err := c.take(a.patient); err != nil {
		return err
	}
	c.release()
	h.ended.Store(round)
	return nil
}

type lightHolder struct {
	*handOver
	claim
	ballast []byte
	piece   int           // by which ballast grows
	warmUp  int           // how many releases must come before the next round's
	longest time.Duration // outlasts the waiter's spin
}

// growBallast faults it in over many rounds, so that a short heat need not wait for all of it.
func (h *lightHolder) growBallast() {
	const page = 4096
	had := len(h.ballast)
	h.ballast = h.ballast[:min(had+h.piece, cap(h.ballast))]
	for at := had; at < len(h.ballast); at += page {
		h.ballast[at] = 1
	}
}

func (h *lightHolder) hold(a *actor) error {
	round := h.begun.Load() + 1
	if err := a.spinUntil(&h.ended, round-1); err != nil {
		return err
	}
	for range h.warmUp {
		if err := h.take(a.patient); err != nil {
			return err
		}
		h.release()
	}
	h.warmUp = int(shape.Drained) // the first readers after a writer are fenced
	// A switch to another process makes the CPU known to membarrier again, so the climate's threads are too few.
	if a.chance(256) {
		host.EndThread()
		time.Sleep(100 * time.Microsecond)
	}
	h.growBallast()
	var cold [misses]int
	for i := range cold {
		cold[i] = a.IntN(len(h.ballast))
	}
	d := time.Duration(a.Int64N(int64(h.longest >> a.IntN(4))))
	if err := h.take(a.patient); err != nil {
		return err
	}
	h.begun.Store(round)
	for start := time.Now(); time.Since(start) < d; {
	}
	for _, at := range cold {
		h.ballast[at] = 1
	}
	h.release()
	return nil
}
