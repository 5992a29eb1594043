// Package sleep decides how a goroutine waits, for a condition or for a lock, and wakes it wherever it is.
//
// A waiter first stays awake, in ways that have lately paid on its queue ([Habit]):
//
//	                          for a condition             for a lock
//	at first                  spin for 1 µs               spin for 1 µs
//	if goroutines want its P  let them run, 16 times      yield the CPU, 48 times
//	otherwise                 yield the CPU, for 50 µs    yield the CPU, 256 times
//
// A yield costs under a microsecond if nobody wants the CPU, and is the quickest way to a waker or a holder that does.
// But it gives a whole time slice to a hog, a program that never sleeps. And a lock's waiter that has lost
// its CPU is overtaken without limit unless it has a ticket, so where holds have been long it spins for 20 µs instead.
// Letting goroutines run is only for a queue whose waits follow each other within 8 ms, and no round begins after as long.
//
// Then it sleeps. A peer's only sleeper gives up its P, and sleeps in the kernel on its entry's word.
// Any others park in Go's scheduler, behind the peer's bell ([Entries]).
package sleep

import (
	"math"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
)

const (
	// DefaultSpin outlasts a wake-up from the kernel, so that two peers who have both slept can catch each other awake.
	DefaultSpin = 50 * time.Microsecond

	firstSpin, longSpin    = time.Microsecond, 20 * time.Microsecond
	blindTests, blindWaits = 16, 256 // a look that finds nothing runnable lets so many waits begin without another
	rounds, minYields      = 16, 16  // of Gosched; of the CPU, to go round a crowd
	idleYields, busyYields = 256, 48
	stayWorth, lineWorth   = 2, 3 // how many more failures a success makes up for

	unqueued, unticketed = 8 * time.Millisecond, 4 * time.Millisecond // the longest that those rounds go on, and Contend's yields
	longestYield         = 50 * time.Millisecond                      // when many other threads have each had a time slice

	thrashing, longestBackoff = 500 * time.Nanosecond, 16 * time.Microsecond
)

// Pace is what one peer has learned about waiting on one queue, and for its lock.
// Its counts are only hints, so racing goroutines may overwrite each other's, unseen by the race detector.
type Pace struct {
	Limit time.Duration // of WithSpin
	Head  *layout.Head
	Peers func() int // how many may want the lock

	stay, spin, line Habit
	blind            int           // waits that may still begin without a look at the process
	began            clock.Time    // the last wait that took a look
	contended        clock.Time    // when Contend last ended
	backoff          time.Duration // with which it began
}

// Spin stays awake for a condition, for up to limit, and says whether done returned true.
//
//go:norace
func (p *Pace) Spin(b Bound, limit time.Duration, done func() bool) bool {
	if limit <= 0 || !p.stay.Due() {
		return false
	}
	maySpin := p.spin.Due()
	if maySpin && p.blind > 0 { // the quickest hand-overs take less time than reading the clock
		p.blind--
		for range blindTests {
			if asm.Pause(); done() {
				return p.stay.Record(stayWorth, p.spin.Record(0, true))
			}
		}
	}
	// Goroutines that compute would keep this one from its queue for 10 ms each. Beside them, waits do not come briskly.
	now := clock.Now()
	brisk, lap := now.Sub(p.began) < unqueued, Bound{Ctx: b.Ctx, Deadline: min(now.Add(unqueued), b.Deadline)}
	if p.began, p.blind = now, 0; !brisk && runnable(now) > 0 {
		return false
	}
	ok := false
	if brisk && b.Deadline.Sub(now) > slice && breathe(now) {
		now, ok = clock.Now(), done()
	}
	// In a crowd of callers, the answer has come once they have all run. If not, its sender may need this CPU.
	for round := 0; !ok && runnable(now) > 0; round, now = round+1, clock.Now() {
		if round == rounds || lap.over(now) {
			return p.stay.Record(stayWorth, false)
		}
		if runtime.Gosched(); done() || round > 0 && yield(lap, clock.Now(), 0, 1, Crowd, done) {
			return p.stay.Record(stayWorth, true)
		}
	}
	return p.stay.Record(stayWorth, ok || p.alone(b, now, limit, maySpin, done))
}

// alone is Spin for one whose P nobody else wants.
//
//go:norace
func (p *Pace) alone(b Bound, now clock.Time, limit time.Duration, maySpin bool, done func() bool) bool {
	if p.blind = blindWaits; !hogs.gone(now) {
		return p.spin.Record(0, spin(b, limit, done))
	}
	if maySpin && p.spin.Record(0, spin(b, min(firstSpin, limit), done)) {
		return true
	}
	h, yields := p.Head, p.Head.Yields.Add(1)
	return yield(b, now, limit, minYields, func() int { return int(h.Yields.Load() - yields + h.Count.Load()) }, done)
}

// Contend stays awake for a lock, without a ticket, and says whether try returned true.
//
//go:norace
func (p *Pace) Contend(b Bound, try func() bool) bool {
	if p.Limit <= 0 {
		return false
	}
	// Two that do nothing between their holds are far slower than one alone, so one of them keeps off.
	backoff := time.Duration(0)
	if clock.Now().Sub(p.contended) < thrashing {
		backoff = min(2*p.backoff+thrashing/2, longestBackoff, p.Limit)
		Pause(backoff)
	}
	ok := spin(b, min(firstSpin, p.Limit), try) || p.persist(b, unticketed, p.Head.HoldsAreBrief(), try)
	p.contended, p.backoff = clock.Now(), backoff
	return ok
}

// InLine stays awake for a lock, with a ticket or from the front of its line, and says whether done returned true.
func (p *Pace) InLine(b Bound, front bool, done func() bool) bool {
	if p.Limit <= 0 || !front && Crowd() > 0 {
		return false
	}
	// The front of the line holds up all the rest while it is off its CPU, so it first outlasts a short hold.
	ok := front && spin(b, min(firstSpin, p.Limit), done) || p.line.Due() && p.line.Record(lineWorth, p.persist(b, longestYield, true, done))
	if front && !ok {
		p.Head.NoteHold(false)
	}
	return ok
}

// persist gives a lock's holder the CPU. A line of sleepers feeds itself, since each turn then costs a wake-up.
func (p *Pace) persist(b Bound, d time.Duration, mayYield bool, done func() bool) bool {
	now, yields := clock.Now(), time.Duration(idleYields)
	if !mayYield || !hogs.gone(now) || b.Deadline.Sub(now) < longestYield {
		return spin(b, min(longSpin, p.Limit), done)
	}
	if runnable(now) > 0 {
		yields = busyYields
	}
	return yield(b.Within(d), now, 0, int(yields*min(p.Limit, DefaultSpin)/DefaultSpin), p.rivals, done)
}

// rivals takes no yield for lost where peers and runnable goroutines outnumber CPUs, since it may have gone to any of them.
func (p *Pace) rivals() int {
	if p.Peers()+Crowd() > runtime.NumCPU() {
		return math.MaxInt32
	}
	return 0
}

// beds counts a peer's sleepers.
type beds struct {
	threads, parked atomic.Int32
	answer          func() // sees that somebody answers the bell
	hooks           hooks
}

// takeThread says whether one may sleep in the kernel. That is the quickest way to be woken, but costs a thread's wake-up
// for each, where the bell serves a batch with one. In a bubble neither the bell's channels nor Go's timers would work.
func (b *beds) takeThread() bool {
	if b.threads.Add(1) == 1 && b.parked.Load() == 0 || clock.Bubbled() {
		return true
	}
	b.threads.Add(-1)
	return false
}
