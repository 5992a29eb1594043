package waitq

import (
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/clock"
)

// This file decides how long a wait stays awake. It spins, which is fastest when the waker has
// another CPU; then it yields, which is fastest when the waker needs this one; then it sleeps.

// pace is a peer's limits on staying awake.
type pace struct {
	spin  time.Duration // spinning and yielding together
	burst time.Duration // see [Queue.awaitBurst]
	nap   time.Duration // see [nap]
}

// The spin outlasts a wake-up from the kernel, so that two peers who have both slept can catch each other awake.
var defaultPace = pace{spin: 50 * time.Microsecond, burst: 400 * time.Microsecond, nap: 40 * time.Millisecond}

const (
	// blindSpins is how many tests come before the first look at the clock.
	blindSpins = 16
	// pureSpin is the part of a spin that comes before yielding.
	pureSpin = 6 * time.Microsecond
	// minYields lets the CPU go round a crowd.
	minYields = 4
	// hogYield is how long a yield takes when it has given a whole time slice to an unrelated program.
	hogYield = time.Millisecond
)

// pacer is what one peer has learned about waiting on one queue.
type pacer struct{ spin, yield, nap, lockNap habit }

// habit tracks whether a way of waiting pays. Each failure doubles the number of waits that go without it.
// Its words are only hints, so racing goroutines may overwrite each other's.
type habit struct{ failures, skips atomic.Int32 }

const maxFailures = 8

func (h *habit) due() bool {
	skips := h.skips.Load()
	if skips > 0 {
		h.skips.Store(skips - 1)
	}
	return skips <= 0
}

func (h *habit) record(paid bool) {
	switch failures := h.failures.Load(); {
	case !paid:
		h.failures.Store(min(failures+1, maxFailures))
		h.skips.Store(1<<failures - 1)
	case failures > 0:
		h.failures.Store(failures - 1)
	}
}

// stayAwake spins and yields for up to limit, and says whether done returned true.
func (q *Queue) stayAwake(limit time.Duration, b bound, done func() bool) bool {
	p, s := &q.pacer, q.seg
	if limit <= 0 {
		return false
	}
	// The quickest hand-overs take less time than reading the clock, so it is not read at first.
	maySpin := p.spin.due()
	for i := 0; maySpin && i < blindSpins; i++ {
		if asm.Pause(); done() {
			p.spin.record(true)
			return true
		}
	}
	now := clock.Now()
	end := min(now.Add(limit), b.deadline)
	mayYield := hogs.gone(now)
	if maySpin {
		spinEnd := end
		if mayYield {
			spinEnd = min(end, now.Add(pureSpin))
		}
		ok := spinUntil(spinEnd, b, s, done)
		if p.spin.record(ok); ok {
			return true
		}
	}
	if !mayYield || !p.yield.due() {
		return false
	}
	ok := q.yieldUntil(end, b, done)
	p.yield.record(ok)
	return ok
}

func spinUntil(end clock.Time, b bound, s *Segment, done func() bool) bool {
	for i := 1; !done(); i++ {
		if i%8 != 0 {
			asm.Pause()
		} else if clock.Now() >= end || i%64 == 0 && b.err(s) != nil {
			return false
		}
	}
	return true
}

func (q *Queue) yieldUntil(end clock.Time, b bound, done func() bool) bool {
	yields, now := q.head.Yields.Add(1), clock.Now()
	// Time spent in a yield is other threads' work, not spinning, so a few are made however long they take.
	for i := 0; (now < end || i < minYields) && b.err(q.seg) == nil; i++ {
		before := now
		yieldCPU()
		now = clock.Now()
		if lost := now.Sub(before); lost > hogYield && lost > hogYield*time.Duration(q.fellows(yields)) {
			hogs.met(now, lost)
			return done()
		}
		if done() {
			return true
		}
	}
	return false
}

// fellows estimates the queue's other waiters, since Head.Yields was yields.
// Passing the CPU round a crowd of them is slow too, but is no loss.
func (q *Queue) fellows(yields uint32) uint32 {
	return q.head.Yields.Load() - yields + q.head.Count.Load()
}

// hogs remembers that this process shares its CPUs with programs that do not sleep.
var hogs hogMemory

type hogMemory struct {
	until  atomic.Int64 // the clock.Time before which nobody yields
	length atomic.Int64 // the time.Duration of that ban
}

func (h *hogMemory) gone(now clock.Time) bool { return now >= clock.Time(h.until.Load()) }

// met bans yielding. One slow yield may be chance, so the ban starts short, and grows if the next comes soon.
func (h *hogMemory) met(now clock.Time, lost time.Duration) {
	const longest = time.Second
	ban := time.Duration(h.length.Load())
	if now.Sub(clock.Time(h.until.Load())) > 4*lost {
		ban = 0
	}
	ban = min(max(8*ban, lost), longest)
	h.length.Store(int64(ban))
	h.until.Store(int64(now.Add(ban)))
}
