package main

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/bench"
	"github.com/waitq/waitq/internal/clock"
)

// This file measures the CPU time of operations whose work is spread over a process's goroutines.

// meterLength cuts a measurement short, so that a cost that has grown does not hold up the run.
const meterLength = 200 * time.Millisecond

// steady keeps the runtime's own work out of this process's CPU time:
// idle Ps that look for work, and collections, which scan every stack.
func steady() {
	runtime.GOMAXPROCS(1)
	debug.SetGCPercent(-1)
}

var runnable = []metrics.Sample{{Name: "/sched/goroutines/runnable:goroutines"}}

// settle returns once the other goroutines of a steady process have blocked, whatever they block in.
func settle() {
	for metrics.Read(runnable); runnable[0].Value.Uint64() > 0; metrics.Read(runnable) {
		runtime.Gosched()
	}
}

// cpuOf returns the CPU time that this process spends during f, in nanoseconds.
func cpuOf(f func()) float64 {
	before := bench.ReadClock(unix.CLOCK_PROCESS_CPUTIME_ID)
	f()
	return float64(bench.ReadClock(unix.CLOCK_PROCESS_CPUTIME_ID) - before)
}

// cpuEach returns the mean CPU time of op, over ops calls or as many as begin within meterLength.
func cpuEach(ops int, op func(i int)) float64 {
	done := 0
	total := cpuOf(func() {
		for end := clock.Now().Add(meterLength); done == 0 || done < ops && clock.Now() < end; done++ {
			op(done)
		}
	})
	return total / float64(done)
}
