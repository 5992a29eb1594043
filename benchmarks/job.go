package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/asm"
)

// A worker process, in Go or C++, speaks this protocol on its standard input and output:
//
//	worker: ready
//	parent: START                       a CLOCK_MONOTONIC time, in nanoseconds
//	worker: metric UNIT VALUE           any number of these
//	worker: latency NS COUNT [SERIES]   and of these
//	worker: done BEGAN ENDED CPU
//
// It then stays until its input closes, so that its exit disturbs nobody.

// workerVariable marks a worker. Its arguments are ROW SIDE PATH INDEX PROCS OPS.
const workerVariable = "WAITQ_BENCHMARK_WORKER"

// job is one worker's part of a sample.
type job struct {
	ctx               context.Context
	row, side         string
	path              string // in shared memory, and the same for all the sample's workers
	index, procs, ops int
	epilogue          func() // reports what the timed part has gathered
}

// afterwards has latencies reported once the clocks have stopped.
func (j *job) afterwards(latencies []histogram, s series) {
	j.epilogue = func() {
		for i := range latencies {
			latencies[i].report(s)
		}
	}
}

// opsDone is the metric by which a worker says how many of the operations were its own.
const opsDone unit = "ops"

func check(err error) {
	if err != nil {
		fail(err)
	}
}

// fail stays out of line so that check inlines, and adds no call to a timed loop.
//
//go:noinline
func fail(err error) { log.Fatal(err) }

func must[T any](v T, err error) T {
	check(err)
	return v
}

func (j *job) open(opts ...waitq.Option) *waitq.Segment { return must(waitq.Open(j.path, opts...)) }

func (j *job) report(u unit, value float64) { fmt.Println("metric", u, value) }

// reportLatencies gives the median in place of the mean time, and the 99th percentile.
func (j *job) reportLatencies(all []time.Duration) {
	j.report(wallTime, float64(percentile(all, 50)))
	j.report(p99Time, float64(percentile(all, 99)))
}

func percentile(all []time.Duration, p int) time.Duration {
	slices.Sort(all)
	return all[(len(all)-1)*p/100]
}

func readClock(id int32) time.Duration {
	var ts unix.Timespec
	check(unix.ClockGettime(id, &ts))
	return time.Duration(ts.Nano())
}

// runWorker runs this process's job and exits, if it is a worker.
func runWorker() {
	if os.Getenv(workerVariable) == "" {
		return
	}
	args := os.Args[1:]
	j := &job{ctx: context.Background(), row: args[0], side: args[1], path: args[2], epilogue: func() {}}
	j.index, j.procs, j.ops = must(strconv.Atoi(args[3])), must(strconv.Atoi(args[4])), must(strconv.Atoi(args[5]))
	s := side{run: hog}
	for _, r := range rows() {
		if i := slices.IndexFunc(r.sides, func(s side) bool { return s.name == j.side }); r.name == j.row && i >= 0 {
			s = r.sides[i]
		}
	}
	if s.cancel {
		var cancel context.CancelFunc
		j.ctx, cancel = context.WithCancel(j.ctx)
		defer cancel()
	}
	j.serve(s.run(j))
}

func (j *job) serve(timed func()) {
	fmt.Println("ready")
	in := bufio.NewScanner(os.Stdin)
	if in.Scan() {
		start := unix.NsecToTimespec(must(strconv.ParseInt(in.Text(), 10, 64)))
		for unix.ClockNanosleep(unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, &start, nil) != nil {
		}
		cpu, began := readClock(unix.CLOCK_PROCESS_CPUTIME_ID), readClock(unix.CLOCK_MONOTONIC)
		timed()
		ended, used := readClock(unix.CLOCK_MONOTONIC), readClock(unix.CLOCK_PROCESS_CPUTIME_ID)-cpu
		j.epilogue()
		fmt.Println("done", int64(began), int64(ended), int64(used))
		in.Scan()
	}
	os.Exit(0)
}

// hog burns a CPU until its parent ends it.
func hog(*job) func() {
	go func() {
		for {
			asm.Pause()
		}
	}()
	return func() {}
}
