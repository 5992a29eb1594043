package main

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/bench"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/liveness"
)

// These rows measure what speed must not be bought with.

const (
	corePercent  unit = "core-percent"
	extraThreads unit = "extra-threads"
	bytesEach    unit = "B/waiter"
	p90Time      unit = "p90-ns"
	allocations  unit = "allocs/op"
)

func costRows() []row {
	crowdTargets := []target{{unit: extraThreads, must: 32}, {unit: bytesEach, must: 128}}
	return []row{
		{name: "Idle/waiters=100", procs: 1, ops: 1, sides: alone(idle), targets: []target{{unit: corePercent, must: 0.2}}},
		{name: "Idle/procs=100", procs: 101, ops: 1, sides: alone(idleProcesses), targets: []target{{unit: corePercent, must: 0.2}}},
		{name: "Crowd/queues=1", procs: 1, ops: 1, sides: alone(crowd(1)), targets: crowdTargets},
		{name: "Crowd/queues=1000", procs: 1, ops: 1, sides: alone(crowd(1000)), targets: crowdTargets},
		{
			name: "Neighbour", procs: 2, ops: 200, sides: versus(neighbour),
			targets: []target{{unit: p90Time, must: float64(time.Millisecond)}},
		},
		// The count is a whole number, so under a half is none.
		{name: "Allocations", procs: 1, ops: 1000, sides: versus(allocs), targets: []target{{unit: allocations, must: 0.5}}},
	}
}

// fairness returns the row that bounds the smallest share of a workload whose processes compete for its operations.
func fairness(of string, procs int, run workload) row {
	return row{
		name: fmt.Sprintf("Fairness/of=%s/procs=%d", of, procs), procs: procs, length: 2 * time.Second,
		sides: alone(run), targets: []target{{unit: minShare, must: 0.25, atLeast: true}},
	}
}

// gather starts n goroutines that wait for cond, spread over queues, and returns once all are queued.
func gather(ctx context.Context, queues []*waitq.Queue, n int, cond func() bool) *sync.WaitGroup {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { check(queues[i%len(queues)].Wait(ctx, cond)) })
	}
	for _, q := range queues {
		awaitLen(q, n/len(queues))
	}
	return &wg
}

func never() bool { return false }

// reportIdle reports the CPU that some processes use in two rounds of the patrol for deaths.
func (j *job) reportIdle(pids ...int) {
	used := func() (sum time.Duration) {
		for _, pid := range pids {
			sum += bench.ReadClock(int32(^pid<<3 | 2)) // what clock_getcpuclockid returns
		}
		return sum
	}
	length, before := liveness.Begins(2).Sub(liveness.Begins(0)), used()
	time.Sleep(length)
	j.report(corePercent, 100*float64(used()-before)/float64(length))
}

func idle(j *job) func() {
	gather(j.ctx, []*waitq.Queue{must(j.open().Queue("q"))}, 100, never)
	return func() { j.reportIdle(os.Getpid()) }
}

// idleProcesses has one waiter in each process but the first, which only measures.
func idleProcesses(j *job) func() {
	if j.index > 0 {
		q := must(j.open().Queue("q"))
		go func() { check(q.Wait(j.ctx, never)) }()
		return func() {}
	}
	return func() {
		s := j.open()
		awaitLen(must(s.Queue("q")), j.procs-1)
		var pids []int
		for _, p := range s.Peers() {
			if p.ID != s.Self() {
				pids = append(pids, p.PID)
			}
		}
		check(s.Close())
		// Each peer attends its first round in full. Halfway through that, all are at rest.
		next := liveness.RoundAt(clock.Now()) + 1
		time.Sleep((liveness.Begins(next)/2 + liveness.Begins(next+1)/2).Sub(clock.Now()))
		j.reportIdle(pids...)
	}
}

func crowd(queueCount int) workload {
	const waiters = 100_000
	return func(j *job) func() {
		s := j.open()
		queues := make([]*waitq.Queue, queueCount)
		for i := range queues {
			queues[i] = must(s.Queue(fmt.Sprint(i)))
		}
		threads := func() int { return len(must(os.ReadDir("/proc/self/task"))) }
		size := func() int64 { return must(os.Stat(j.path)).Size() }
		return func() {
			threadsBefore, sizeBefore := threads(), size()
			gather(j.ctx, queues, waiters, never)
			time.Sleep(100 * time.Millisecond) // for the last of them to fall asleep
			j.report(extraThreads, float64(threads()-threadsBefore))
			j.report(bytesEach, float64(size()-sizeBefore)/waiters)
		}
	}
}

// neighbour times a goroutine that becomes runnable just before the only P's goroutine waits for 5 ms.
func neighbour(j *job) func() {
	s := j.open()
	q := must(s.Queue("q"))
	turns := must(waitq.Var[word](s, "turns"))
	if j.index == 1 {
		return func() {
			for range j.ops {
				awaitLen(q, 1)
				nanosleep(5 * time.Millisecond)
				turns.Add(1)
				q.Wake()
			}
		}
	}
	runtime.GOMAXPROCS(1)
	readied, delays := make(chan time.Time, 1), make(chan time.Duration, 1)
	go func() {
		for at := range readied {
			delays <- time.Since(at)
		}
	}()
	return func() {
		all := make([]time.Duration, j.ops)
		for i := range all {
			readied <- time.Now()
			check(q.Wait(j.ctx, func() bool { return turns.Load() > int64(i) }))
			all[i] = <-delays
		}
		j.report(p90Time, float64(percentile(all, 90)))
	}
}

// allocs counts the allocations of a wait, a wake and a lock that do not sleep.
func allocs(j *job) func() {
	q := must(j.open(waitq.WithSpin(0)).Queue("q"))
	return func() {
		j.report(allocations, testing.AllocsPerRun(j.ops, func() {
			check(q.Wait(j.ctx, q.Active, waitq.Exclusive())) // true once it has queued itself
			q.Wake(waitq.Matching(1))
			check(q.Lock(j.ctx))
			q.Unlock()
		}))
	}
}
