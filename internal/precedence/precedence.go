// Package precedence keeps running callers from overtaking a sleeping one without limit.
//
// Whatever a waiter is woken for, a running rival may take first. That is what makes a hand-over fast, but
// a waiter in a busy process would lose every time. So one that has waited a while and finds nothing makes a
// [shape.Claim], and calls that begin after that leave it what it needs.
//
// Calls that had begun before do not give way. There are only so many of them, and each goes once. All who
// do give way are thus behind the claimant in the queue, and a wake-up reaches it before any of them.
//
// A claimant may be stopped, so its claim lapses some time after the first call has given way to it.
package precedence

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/shape"
)

const (
	// Hunger is how long a call waits before it may claim.
	Hunger = time.Millisecond

	// A claimant gets twice as long as it has waited, which includes any lateness that it has seen.
	minGrace, maxGrace = 20 * time.Millisecond, 400 * time.Millisecond
)

// Newcomer is when a call began, if it has not waited yet or never will.
const Newcomer = clock.Never

// Stock is what the waiters of a Line compete for.
type Stock struct {
	Head  *waitq.Head
	Claim *shape.Claim
	// Offer wakes a waiter if there is something for it to take.
	Offer func()
	// Taken changes when somebody takes any, which tells a waiter that was overtaken from
	// one that was only made to look. Where it is nil, both claim.
	Taken func() uint64
}

// Line is one handle's view of a queue whose waiters compete.
type Line struct {
	*waitq.Queue
	segment *waitq.Segment
	stock   Stock

	waiters atomic.Int32 // calls of Await
	mu      sync.Mutex   // guards owed, and is held while making that offer
	owed    bool         // a waiter has given way, and there has been no offer since
}

// Bind sets l up.
func (l *Line) Bind(s *waitq.Segment, stock Stock) (err error) {
	l.segment, l.stock = s, stock
	l.Queue, err = s.Bind(stock.Head)
	return err
}

// Await is for a call whose first try has failed. It calls try, with the time at which
// the wait began, until that is done, and sleeps as an exclusive waiter in between.
func (l *Line) Await(ctx context.Context, key waitq.WaitOption, try func(began clock.Time) (done bool)) error {
	w := l.Begin()
	l.waiters.Add(1)
	defer func() {
		// The last to leave makes any offer that is owed, so that no wake outlives the calls: the object may then be released.
		if w.End(); l.waiters.Add(-1) == 0 {
			l.repay()
		}
	}()
	cond := func() bool {
		done := try(w.Began)
		if !done && l.Active() { // or else this is still spinning
			w.Lost()
		}
		return done
	}
	// If that try gave way, no offer can reach this until it is queued, which a peer that is stopped inside a wake prevents.
	if left := clock.Time(l.stock.Claim.Until.Load()).Sub(w.Began); l.stock.Claim.Stands() && left > 0 {
		_, err := l.WaitTimeout(ctx, min(left, maxGrace), cond, waitq.Exclusive(), waitq.WatchExits(), key)
		if !errors.Is(err, context.DeadlineExceeded) {
			return err
		}
		w.End() // it goes to the back, behind those who would give way to its claim
		w.since = 0
	}
	return l.Wait(ctx, cond, waitq.Exclusive(), waitq.WatchExits(), key)
}

// GivesWay is for a call that is about to take what a claimant needs. It says whether it must leave that.
// A waiter that does so has used up its wake-up, so there will be another offer.
func (l *Line) GivesWay(began clock.Time) bool { return l.remind(began, l.Deadline(began)) }

// Prolong gives a claimant its whole grace again, because what it needs is still gathering.
func (l *Line) Prolong() { l.stock.Claim.Until.Store(-int64(maxGrace)) }

// Deadline is GivesWay for a waiter that keeps its own time. It returns when to ask again, or zero if it may go on.
func (l *Line) Deadline(began clock.Time) clock.Time {
	defer runtime.KeepAlive(l)
	since := l.binding(began)
	if since == 0 {
		return 0
	}
	now, until := clock.Now(), clock.Time(l.stock.Claim.Until.Load())
	if until < 0 {
		grace := until
		until = now.Add(min(-time.Duration(grace), maxGrace))
		l.stock.Claim.Until.CompareAndSwap(int64(grace), int64(until))
		killpoint.At("claim/timed")
	}
	if left := until.Sub(now); left <= 0 || left > 2*maxGrace { // only damage makes it that long
		l.drop(since)
		return 0
	}
	return until
}

// Binds says whether there is a claim that a call must respect.
func (l *Line) Binds(began clock.Time) bool { return l.binding(began) != 0 }

// binding returns the Since of a claim that a call must respect, or zero.
func (l *Line) binding(began clock.Time) int64 {
	since := l.stock.Claim.Since.Load()
	if since == 0 || began <= clock.Time(since) {
		return 0
	}
	if l.segment.Gone(l.stock.Claim.Peer.Load()) {
		l.drop(since)
		return 0
	}
	return since
}

// drop ends another waiter's claim. Those who gave way to it have their reminders.
func (l *Line) drop(since int64) {
	l.stock.Claim.Since.CompareAndSwap(since, 0)
	killpoint.At("claim/dropped")
}

// remind arranges an offer for a waiter that gives way until a time, and says whether there is such a time.
// The waiter cannot time its own sleep without losing its place. An offer that is already due will do:
// whoever that wakes takes what there is, or comes here again.
func (l *Line) remind(began, until clock.Time) bool {
	if until == 0 || began == Newcomer {
		return until != 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.owed {
		l.owed = true
		go func() {
			clock.Sleep(until.Sub(clock.Now()))
			l.repay() // which touches nothing shared once the waiters have left
		}()
	}
	return true
}

func (l *Line) repay() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.owed {
		l.owed = false
		l.stock.Offer()
	}
}

// Waiter is one call that waits in a Line.
type Waiter struct {
	Began clock.Time
	line  *Line
	taken uint64 // the Stock's, when it began
	since int64  // of its claim. It never changes, so in time it is the earliest.
}

// Begin starts a wait, which must be followed by [Waiter.End].
func (l *Line) Begin() Waiter {
	w := Waiter{Began: clock.Now(), line: l}
	if l.stock.Taken != nil {
		w.taken = l.stock.Taken()
	}
	return w
}

// Lost is for a waiter that has looked and got nothing. If it is hungry it claims, unless there is an earlier claim.
func (w *Waiter) Lost() {
	if taken := w.line.stock.Taken; taken != nil && taken() == w.taken {
		return
	}
	now := clock.Now()
	waited := now.Sub(w.Began)
	if waited < Hunger {
		return
	}
	if w.since == 0 {
		w.since = int64(now)
	}
	claim := w.line.stock.Claim
	if other := claim.Since.Load(); other == 0 || other >= w.since {
		claim.Peer.Store(w.line.segment.Self())
		claim.Until.Store(-int64(min(max(2*waited, minGrace), maxGrace)))
		killpoint.At("claim/drafted")
		claim.Since.CompareAndSwap(other, w.since)
		killpoint.At("claim/made")
	}
}

// End gives up the waiter's claim, if it has one.
func (w *Waiter) End() {
	if w.since != 0 && w.line.stock.Claim.Since.CompareAndSwap(w.since, 0) {
		killpoint.At("claim/ended")
		w.line.stock.Offer()
	}
}
