// Package timer is Linux's timerfd in shared memory: a timer that any process can set and any can read.
//
// No goroutine or thread runs a timer. It is a time and a period in a [waitq.Segment], from which a reader works
// out how many ticks are due, so it outlives the peer that set it and costs nothing while nobody reads.
// Time is CLOCK_MONOTONIC, and peers in different time namespaces agree on it.
package timer

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"runtime"
	"sync"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shape"
)

// Timer is one peer's handle on a shared timer. No Set or Stop waits for another to finish.
type Timer struct {
	_      [0]sync.Mutex // go vet reports a copy
	race   race.Sync
	shared *shape.Timer
	queue  precedence.Line
	object shape.Object
	turn   chan struct{} // held by the one Read that watches the time, so that a tick wakes no other of this handle
}

// Open returns the timer with a name, and creates it stopped if need be.
func Open(s *waitq.Segment, name string) (*Timer, error) {
	o := shape.Object{Segment: s, Kind: shape.KindTimer, Name: name}
	shared, err := shape.Open[shape.Timer](o, nil)
	if err != nil {
		return nil, err
	}
	t := &Timer{race: race.For(name), shared: shared, object: o, turn: make(chan struct{}, 1)}
	if err := t.queue.Bind(s, precedence.Stock{Head: &shared.Head, Claim: &shared.Claim, Offer: t.offer}); err != nil {
		return nil, o.Undo(err)
	}
	return t, nil
}

// Set makes the timer expire after first, or now if that is not positive. It then expires each time that
// every has passed, without drift, or never again if every is zero. Set discards unread ticks.
func (t *Timer) Set(first, every time.Duration) error {
	if every < 0 {
		return t.object.Errorf("%w: a period of %v is negative", fs.ErrInvalid, every)
	}
	return t.publish(func() shape.Schedule { return shape.Schedule{Next: clock.Now().Add(max(first, 0)), Every: every} })
}

// Stop stops the timer and discards unread ticks. Readers wait on, for the next [Timer.Set].
func (t *Timer) Stop() error { return t.publish(func() shape.Schedule { return shape.Schedule{} }) }

// drafting keeps two goroutines of a peer from filling the same setting.
var drafting sync.Mutex

// publish puts a schedule in force with one store, so a setter that dies has done all or nothing.
func (t *Timer) publish(schedule func() shape.Schedule) error {
	if err := t.object.Err(); err != nil {
		return err
	}
	t.race.Release()
	drafting.Lock()
	current, index := t.shared.Current.Load(), 2*t.object.Self().Slot()
	if current.Index() == index {
		index++
	}
	// The clock is read only now that the draft is out of force: see take.
	s, draft := schedule(), &t.shared.Settings[index]
	draft.Next.Store(int64(s.Next))
	draft.Every.Store(int64(s.Every))
	killpoint.At("timer/drafted")
	for !t.shared.Current.CompareAndSwap(current, current.Then(index)) {
		current = t.shared.Current.Load()
	}
	killpoint.At("timer/published")
	drafting.Unlock()
	if t.queue.Active() {
		t.queue.WakeAll()
	}
	return t.object.Err()
}

// Get returns the time until the next expiry, which is zero if there will be none, and the period.
func (t *Timer) Get() (next, every time.Duration) {
	for t.object.Err() == nil {
		if _, s, whole := t.shared.Load(); whole {
			return s.Left(clock.Now()), s.Every
		}
	}
	return 0, 0
}

// Read waits for an expiry, and takes all that have accrued. Each goes to exactly one reader, and none starves.
func (t *Timer) Read(ctx context.Context) (ticks uint64, err error) {
	if !t.takeTurn(ctx) {
		return 0, ctx.Err()
	}
	defer func() { <-t.turn }()
	w := t.queue.Begin()
	defer w.End()
	for ctx.Err() == nil {
		ticks, choice, left, gaveWay := t.take(w.Began)
		if ticks > 0 {
			return ticks, nil
		}
		w.Lost()
		// Every handle keeps its own time, so none depends on another that may die or stop.
		changed := func() bool { return t.shared.Current.Load() != choice || gaveWay && !t.queue.Binds(w.Began) }
		_, err := t.queue.WaitTimeout(ctx, left, changed, waitq.WatchExits())
		if err != nil && !errors.Is(err, context.DeadlineExceeded) {
			return 0, err
		}
	}
	return 0, ctx.Err()
}

// takeTurn needs no case for Close, which ends the Read that has the turn.
func (t *Timer) takeTurn(ctx context.Context) bool {
	select {
	case t.turn <- struct{}{}:
		return true
	default: // Done may allocate
	}
	select {
	case t.turn <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

// TryRead takes the ticks that have accrued, which may be none. If they are
// kept for a reader that has been overtaken, it waits up to 10 ms to see whether that one takes them.
func (t *Timer) TryRead() (ticks uint64) {
	kept := false
	try := func() bool { ticks, _, _, kept = t.take(precedence.Newcomer); return !kept }
	if !try() {
		precedence.Persist(func() bool { return kept }, try)
	}
	return ticks
}

// offer wakes the readers if ticks are due.
func (t *Timer) offer() {
	if t.shared.State().Unread > 0 {
		t.queue.WakeAll()
	}
}

// take takes the ticks that are due. If there are none for the caller, it says how long that lasts while choice is in force.
//
// Its swap may come after a Set has replaced the setting. The ticks were due before that, since the clock
// is read first. If the setting has been drafted again, it holds a later time, and the swap fails.
func (t *Timer) take(began clock.Time) (ticks uint64, choice shape.Choice, left time.Duration, gaveWay bool) {
	for {
		now := clock.Now()
		choice, s, whole := t.shared.Load()
		ticks, next := s.At(now)
		switch {
		case !whole:
			continue
		case s.Next == 0 || t.object.Err() != nil:
			return 0, choice, waitq.Forever, false
		case ticks == 0:
			return 0, choice, next.Sub(now), false
		case t.shared.Claim.Stands():
			if until := t.queue.Deadline(began); until != 0 {
				return 0, choice, min(until, cmp.Or(next, until)).Sub(now), true
			}
		}
		if t.shared.Settings[choice.Index()].Next.CompareAndSwap(int64(s.Next), int64(next)) {
			killpoint.At("timer/taken")
			t.race.Acquire()
			runtime.KeepAlive(t)
			return ticks, choice, 0, false
		}
	}
}
