// Package sleep decides how a goroutine waits, for a condition or for a lock, and wakes it wherever it is.
//
// A waiter first stays awake, in ways that have lately paid on its queue ([Habit]):
//
//	                          for a condition             for a lock
//	at first                  spin for 1 µs               spin for 1 µs
//	if goroutines want its P  let them run, four times    yield the CPU, 48 times
//	otherwise                 yield the CPU, for 50 µs    yield the CPU, 256 times
//
// A yield costs under a microsecond if nobody wants the CPU, and is the quickest way to a waker or a holder that does.
// But it gives a whole time slice to a hog, a program that never sleeps. And a lock's waiter that has lost
// its CPU is overtaken without limit unless it has a ticket, so where holds have been long it spins for 20 µs instead.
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
	"github.com/waitq/waitq/internal/futex"
	"github.com/waitq/waitq/internal/layout"
)

const (
	// DefaultSpin outlasts a wake-up from the kernel, so that two peers who have both slept can catch each other awake.
	DefaultSpin = 50 * time.Microsecond

	firstSpin, longSpin    = time.Microsecond, 20 * time.Microsecond
	blindTests, blindWaits = 16, 256 // a look that finds nothing runnable lets so many waits begin without another
	rounds, minYields      = 4, 16   // of Gosched; of the CPU, to go round a crowd
	idleYields, busyYields = 256, 48
	unqueued, unticketed   = 8 * time.Millisecond, 4 * time.Millisecond // the longest that those rounds go on, and Contend's yields

	// How long a yield takes when another program has had a time slice, and when many have.
	slice, longestYield = time.Millisecond, 50 * time.Millisecond

	thrashing, longestBackoff = 500 * time.Nanosecond, 16 * time.Microsecond
)

// Pace is what one peer has learned about waiting on one queue, and for its lock.
// Its counts are only hints, so racing goroutines may overwrite each other's, unseen by the race detector.
type Pace struct {
	Limit  time.Duration // of WithSpin
	Head   *layout.Head
	Header *layout.Header // if nil, the segment counts as crowded

	stay, spin, line Habit
	blind            int           // waits that may still begin without a look at the process
	contended        clock.Time    // when Contend last ended
	backoff          time.Duration // with which it began
}

// Spin stays awake for a condition, for up to limit, and says whether done returned true.
func (p *Pace) Spin(b Bound, limit time.Duration, done func() bool) bool {
	return limit > 0 && p.stay.Due() && p.stay.Forgive(2, p.awake(b, limit, done))
}

//go:norace
func (p *Pace) awake(b Bound, limit time.Duration, done func() bool) bool {
	maySpin := p.spin.Due()
	if maySpin && p.blind > 0 { // the quickest hand-overs take less time than reading the clock
		p.blind--
		for range blindTests {
			if asm.Pause(); done() {
				return p.spin.Record(true)
			}
		}
	}
	now := clock.Now()
	if p.blind = 0; p.stay.Pays() && b.Deadline.Sub(now) > slice && breathe(now) {
		if now = clock.Now(); done() {
			return true
		}
	}
	// In a crowd of callers, the answer has come once they have all run. If not, its sender may need this CPU.
	for round, end := 0, min(now.Add(unqueued), b.Deadline); runnable(now) > 0; round, now = round+1, clock.Now() {
		if round == rounds || now >= end || b.Ctx.Err() != nil {
			return false
		}
		if runtime.Gosched(); done() || round > 0 && p.yield(b, 0, 1, done) {
			return true
		}
	}
	p.blind = blindWaits
	if !hogs.gone(now) {
		return p.spin.Record(spin(b, limit, done))
	}
	return maySpin && p.spin.Record(spin(b, min(firstSpin, limit), done)) || p.yield(b, limit, minYields, done)
}

// yield makes least yields however long they take, since that time is other threads' work.
func (p *Pace) yield(b Bound, limit time.Duration, least int, done func() bool) (ok bool) {
	now, yields := clock.Now(), p.Head.Yields.Add(1)
	for end := now.Add(limit); !ok && (now < end || least > 0) && hogs.gone(now) && !b.over(now); least-- {
		before := now
		futex.Yield()
		now, ok = clock.Now(), done()
		// Passing the CPU round a crowd of the queue's other waiters is slow too, but is no loss.
		if lost := now.Sub(before); lost > slice && lost > slice*time.Duration(p.Head.Yields.Load()-yields+p.Head.Count.Load()) {
			hogs.met(now, lost)
		}
	}
	return ok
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
	ok := p.line.Due() && p.line.Forgive(3, p.persist(b, math.MaxInt64, true, done))
	if front && !ok {
		p.Head.NoteHold(false)
	}
	return ok
}

// persist gives a lock's holder the CPU. A line of sleepers feeds itself, since each turn then costs a wake-up.
func (p *Pace) persist(b Bound, d time.Duration, mayYield bool, done func() bool) (ok bool) {
	now, yields := clock.Now(), time.Duration(idleYields)
	if !mayYield || b.Deadline.Sub(now) < longestYield {
		return spin(b, min(longSpin, p.Limit), done)
	}
	if b = b.Within(d); runnable(now) > 0 {
		yields = busyYields
	}
	for yields = yields * min(p.Limit, DefaultSpin) / DefaultSpin; !ok && mayYield && yields > 0 && !b.over(now); yields-- {
		before := now
		futex.Yield()
		if now, ok = clock.Now(), done(); now.Sub(before) > slice && p.Header != nil && !crowded(p.Header) {
			mayYield = false // it went to a hog
			p.Head.Brief.Put(0)
			p.line.Drop()
		}
	}
	return ok
}

// beds counts a peer's sleepers.
type beds struct {
	threads, parked atomic.Int32
	answer          func() // sees that somebody answers the bell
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
