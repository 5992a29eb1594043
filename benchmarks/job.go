package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/bench"
)

// workerVariable marks a worker. Package bench has its arguments, and its protocol.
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
func (j *job) afterwards(latencies []bench.Histogram, s series) {
	j.epilogue = func() {
		for i := range latencies {
			latencies[i].Report(string(s))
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
	timed := s.run(j)
	bench.Serve(timed, func() { j.epilogue() })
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
