package main

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"strconv"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
)

// flat is the limit of a cost that must not grow. It leaves room for the caches, which hold less of the larger job.
const flat = 2

// growth returns a row that runs one job at two sizes. The larger may take limit times as long.
func growth(name string, procs, ops, small, large int, limit float64, sized func(n int) workload) row {
	smaller, larger := "n="+strconv.Itoa(small), "n="+strconv.Itoa(large)
	return row{
		name: "Growth/of=" + name, procs: procs, ops: ops,
		sides:   []side{{name: smaller, run: sized(small)}, {name: larger, run: sized(large)}},
		targets: []target{{of: larger, beside: smaller, must: limit}},
	}
}

// in returns a growth row whose limit is on each of units, in place of wall time.
func (r row) in(units ...unit) row {
	t := r.targets[0]
	r.targets = nil
	for _, t.unit = range units {
		r.targets = append(r.targets, t)
	}
	return r
}

func growthRows() []row {
	return []row{
		growth("WakeOne", 2, 1000, 100, 100_000, flat, wakeOneOf),
		growth("WakeAll", 2, 3, 10_000, 100_000, 10, wakeAllOf),
		growth("Lookup", 1, 500_000, 10_000, 100_000, 10, lookUpAmong),
		growth("Open", 2, 100, 100, 1000, 10, func(n int) workload {
			return openIn(func(j *job) func() { return addPeers(j, n) })
		}),
		growth("RecoveryAmongPeers", 2, 20, 100, 1000, 10, func(n int) workload {
			return recovery(openQueueLock, func(j *job, _ *waitq.Segment) func() { return addPeers(j, n) })
		}),
		growth("RecoveryAmongWaiters", 2, 5, 10_000, 100_000, 10, func(n int) workload {
			return recovery(openQueueLock, func(j *job, s *waitq.Segment) func() { return addWaiters(j, s, n) })
		}),
	}
}

// wakeOneOf times the way from Wake to the return of one of n exclusive waiters, who then queues again.
func wakeOneOf(n int) workload {
	return func(j *job) func() {
		s := j.open(waitq.WithSpin(0)) // or the last waiter would take each token before it queued
		q := must(s.Queue("q"))
		shared := must(waitq.Var[struct{ token, taken word }](s, "token"))
		if j.index == 1 {
			for range n {
				go func() {
					for {
						check(q.Wait(j.ctx, func() bool { return shared.token.CompareAndSwap(1, 0) }, waitq.Exclusive()))
						shared.taken.Store(int64(clock.Now()))
					}
				}()
			}
			awaitLen(q, n)
			return func() {}
		}
		return func() {
			latencies := make([]time.Duration, j.ops)
			for i := range latencies {
				nanosleep(200 * time.Microsecond)
				awaitLen(q, n)
				start := clock.Now()
				shared.token.Store(1)
				q.Wake()
				for clock.Time(shared.taken.Load()) < start {
					nanosleep(100 * time.Microsecond)
				}
				latencies[i] = clock.Time(shared.taken.Load()).Sub(start)
			}
			j.reportLatencies(latencies)
		}
	}
}

// wakeAllOf times the way from WakeAll to the return of the last of n waiters.
func wakeAllOf(n int) workload {
	return func(j *job) func() {
		s := j.open()
		q := must(s.Queue("q"))
		shared := must(waitq.Var[struct{ woken, queued word }](s, "times"))
		if j.index == 0 {
			return func() {
				for round := range int64(j.ops) {
					for shared.queued.Load() <= round {
						nanosleep(20 * time.Millisecond)
					}
					shared.woken.Store(int64(clock.Now()))
					q.WakeAll()
				}
			}
		}
		return func() {
			latencies := make([]time.Duration, j.ops)
			for i := range latencies {
				last := shared.woken.Load()
				waiters := gather(j.ctx, []*waitq.Queue{q}, n, func() bool { return shared.woken.Load() != last })
				runtime.GC() // the garbage of starting them is not the wake's
				shared.queued.Add(1)
				waiters.Wait()
				latencies[i] = clock.Now().Sub(clock.Time(shared.woken.Load()))
			}
			j.reportLatencies(latencies)
		}
	}
}

func lookUpAmong(n int) workload {
	return func(j *job) func() {
		s := j.open()
		names := make([]string, n)
		for i := range names {
			names[i] = fmt.Sprint("object-", i)
			must(s.Object("bytes", names[i], 8, nil))
		}
		return func() {
			for range j.ops {
				must(s.Lookup("bytes", names[rand.N(n)]))
			}
		}
	}
}

// openIn times opening and closing one more peer.
func openIn(set scene) workload {
	return func(j *job) func() {
		set(j)
		return func() {
			if j.index == 0 {
				for range j.ops {
					check(j.open().Close())
				}
			}
		}
	}
}

// addPeers has the second process open n peers.
func addPeers(j *job, n int) func() {
	for i := 0; i < n && j.index == 1; i++ {
		j.open()
	}
	return func() {}
}

// addWaiters has the second process queue n waiters. It returns
// a function that waits until all have tested their conditions again.
func addWaiters(j *job, s *waitq.Segment, n int) func() {
	q := must(s.Queue("q"))
	tests := must(waitq.Var[word](s, "tests"))
	if j.index == 1 {
		gather(j.ctx, []*waitq.Queue{q}, n, func() bool { return tests.Add(1) < 0 })
		time.Sleep(100 * time.Millisecond) // for the last of them to fall asleep
		runtime.GC()
		tests.Store(0)
	}
	return func() {
		for tests.Load() < int64(n) {
			nanosleep(100 * time.Microsecond)
		}
		tests.Store(0)
	}
}
