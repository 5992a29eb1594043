package main

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/timer"
)

// Producers post only when all has been taken, so one lost wake-up stops everybody.
func openCompletion(s *waitq.Segment) (workload, error) {
	c, completionErr := shmsync.OpenCompletion(s, "completion")
	counts, err := waitq.Var[struct{ posting, posted, taken atomic.Int64 }](s, "counts")
	took := func() error {
		if taken, posts := counts.taken.Add(1), counts.posting.Load(); taken > posts {
			return fmt.Errorf("%d waits have passed for %d calls of Complete", taken, posts)
		}
		return nil
	}
	return workload{step: func(a *actor) error {
		if a.midway(); !a.produces {
			if err := c.Wait(a.ctx); err != nil {
				return err
			}
			return took()
		}
		if time.Sleep(2 * time.Millisecond); c.Completed() {
			return errIdle
		}
		counts.posting.Add(1)
		c.Complete()
		counts.posted.Add(1)
		return nil
	}, audit: func(killed int) error {
		for c.TryWait() {
			if err := took(); err != nil {
				return err
			}
		}
		return lostAtMost(int(counts.posted.Load()-counts.taken.Load()), killed)
	}}, cmp.Or(completionErr, err)
}

// lostAtMost forgives one loss for each goroutine that may have been killed between a taking and its record.
func lostAtMost(lost, killed int) error {
	if lost > killed*actorsEach {
		return fmt.Errorf("%d were given and never taken, and only %d goroutines were killed", lost, killed*actorsEach)
	}
	return nil
}

// Every goroutine is a party. A death breaks the barrier, and nothing else may.
func openBarrier(s *waitq.Segment) (workload, error) {
	b, barrierErr := shmsync.OpenBarrier(s, "barrier", actors)
	counts, err := waitq.Var[struct{ arrived, passed, led atomic.Int64 }](s, "counts")
	check := func(passed, led int64) error {
		// A round's leader arrives again only after it is counted, so the next round cannot fill before that.
		if rounds := (passed + actors - 1) / actors; counts.arrived.Load() < rounds*actors || led < rounds-1 || counts.led.Load() > counts.arrived.Load()/actors {
			return fmt.Errorf("%d have passed and %d have led, for %d arrivals", passed, counts.led.Load(), counts.arrived.Load())
		}
		return nil
	}
	return workload{step: func(a *actor) error {
		if err := b.Join(); err != nil && !errors.Is(err, shmsync.ErrBroken) {
			return err
		}
		a.midway()
		counts.arrived.Add(1)
		leader, err := b.Wait(a.ctx)
		if errors.Is(err, shmsync.ErrBroken) && a.paused.Load() {
			return errIdle
		} else if err != nil {
			return err
		}
		if leader {
			counts.led.Add(1)
		}
		return check(counts.passed.Add(1), counts.led.Load())
	}, mend: func() {
		b.Reset()
		counts.arrived.Store(0)
		counts.passed.Store(0)
		counts.led.Store(0)
	}, audit: func(int) error {
		return check(counts.passed.Load(), counts.led.Load())
	}}, cmp.Or(barrierErr, err)
}

// Everybody reads one Timer, and now and then sets it again to fire at once.
func openTimer(s *waitq.Segment) (workload, error) {
	const period = 200 * time.Microsecond
	t, timerErr := timer.Open(s, "timer")
	counts, err := waitq.Var[struct{ began, sets, taken atomic.Int64 }](s, "counts")
	if err := cmp.Or(timerErr, err); err != nil {
		return workload{}, err
	}
	set := func() error {
		counts.sets.Add(1)
		return t.Set(0, period)
	}
	took := func(ticks uint64) error {
		taken := counts.taken.Add(int64(ticks))
		if due := counts.sets.Load() + (monotonic()-counts.began.Load())/int64(period); taken > due {
			return fmt.Errorf("a read gave %d ticks, which makes %d where %d are due", ticks, taken, due)
		}
		if _, every := t.Get(); every != period {
			return fmt.Errorf("the period is %v, which nobody set", every)
		}
		return nil
	}
	if counts.began.CompareAndSwap(0, monotonic()) {
		err = set()
	}
	return workload{step: func(a *actor) error {
		ticks, err := t.Read(a.ctx)
		if err != nil {
			return err
		}
		if a.midway(); chance(64) {
			err = set()
		}
		return cmp.Or(err, took(ticks))
	}, audit: func(int) error { return took(t.TryRead()) }}, err
}

func monotonic() int64 {
	var now unix.Timespec
	exitOn(unix.ClockGettime(unix.CLOCK_MONOTONIC, &now))
	return now.Nano()
}
