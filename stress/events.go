package main

import (
	"cmp"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/shmsync"
	"github.com/waitq/waitq/timer"
)

// eventCounts never has more taken than posted, since a post is counted before it is made and a taking after.
type eventCounts struct {
	posted, taken atomic.Uint64
}

// One goroutine posts to a Completion, and waits until the others have taken it all. So one lost wake-up stops everybody.
var _ = register(scenario{name: "completion", open: func(w *worker) (step, error) {
	c, completionErr := shmsync.OpenCompletion(w.Segment, "completion")
	emptied, queueErr := w.Queue("emptied")
	counts, err := waitq.Var[eventCounts](w.Segment, "counts")
	return func(a *actor) error {
		if w.index == w.procs-1 && a.index == 0 {
			if err := emptied.Wait(a.ctx, func() bool { return !c.Completed() }, waitq.WatchExits()); err != nil {
				return err
			}
			for range 1 + a.IntN(3) {
				counts.posted.Add(1)
				c.Complete()
			}
			return nil
		}
		if err := c.Wait(a.ctx); err != nil {
			return err
		}
		emptied.Wake()
		if taken, posted := counts.taken.Add(1), counts.posted.Load(); taken > posted {
			return fmt.Errorf("%d waits have passed for %d calls of Complete", taken, posted)
		}
		return nil
	}, cmp.Or(completionErr, queueErr, err)
}})

// tickCounts bounds a timer's ticks: one for each period and one for each Set. A Set also counts from when it
// read the clock, while the setting before it still ticks, so the periods of a slow one may come twice.
type tickCounts struct {
	extra, taken atomic.Uint64
	began        atomic.Int64           // a clock.Time
	setting      [maxProcs]atomic.Int64 // when each worker's Set began, or zero
}

const period = 200 * time.Microsecond

func periodsSince(stamp *atomic.Int64) uint64 {
	if since := clock.Time(stamp.Load()); since != 0 {
		return 1 + uint64(clock.Now().Sub(since)/period)
	}
	return 0
}

// settle accounts for a worker's last Set, which has returned or been killed.
func (c *tickCounts) settle(worker int) {
	c.extra.Add(periodsSince(&c.setting[worker]))
	c.setting[worker].Store(0)
}

func (c *tickCounts) due(workers int) (n uint64) {
	for i := range workers { // before extra, to which settle moves them
		n += periodsSince(&c.setting[i])
	}
	return n + c.extra.Load() + periodsSince(&c.began)
}

// Everybody reads one Timer, and now and then sets it again to fire at once.
var _ = register(scenario{name: "timer", open: func(w *worker) (step, error) {
	t, timerErr := timer.Open(w.Segment, "timer")
	counts, err := waitq.Var[tickCounts](w.Segment, "counts")
	if err := cmp.Or(timerErr, err); err != nil {
		return nil, err
	}
	counts.began.CompareAndSwap(0, int64(clock.Now()))
	counts.settle(w.index)
	var setter sync.Mutex
	set := func() error {
		setter.Lock()
		defer setter.Unlock()
		counts.setting[w.index].Store(int64(clock.Now()))
		defer counts.settle(w.index)
		return t.Set(0, period)
	}
	return func(a *actor) error {
		ticks, err := t.Read(a.ctx)
		if err != nil {
			return err
		}
		taken := counts.taken.Add(ticks)
		if due := counts.due(w.procs); ticks == 0 || taken > due {
			return fmt.Errorf("a read gave %d ticks, which makes %d where %d are due", ticks, taken, due)
		}
		if _, every := t.Get(); every != period && every != 0 {
			return fmt.Errorf("the period is %v, which nobody set", every)
		}
		if a.chance(16) {
			return cmp.Or(t.Stop(), set())
		}
		return nil
	}, set()
}})
