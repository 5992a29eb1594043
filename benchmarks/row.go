package main

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// A row is one workload, and the implementations that run it side by side.
type row struct {
	name     string
	procs    int
	oneCPU   bool          // otherwise two
	halfCore bool          // all its processes share that much CPU time
	hogs     int           // processes that only burn CPU
	ops      int           // for each sample; if zero, enough to last for length
	length   time.Duration // default: sampleLength
	sides    []side
	targets  []target
}

// A side is one implementation. Its workload is in this program, a C++ one or the one for gRPC.
type side struct {
	name    string
	run     workload
	peer    string   // the workload's name in the C++ program
	grpc    bool     // it is run by the program for gRPC
	procs   int      // default: the row's
	library *library // what the C++ program needs; default: glibc
	cancel  bool     // the job's context is a real context.WithCancel
}

func (s side) needs() *library { return cmp.Or(s.library, glibc) }

// A workload prepares one process, and returns the part that is timed. A function that returns a
// quick one is marked noinline: Go inlines nothing in the closures of a function that it has inlined.
type workload func(*job) (timed func())

// The sides that are this library.
const (
	ours           = "waitq"
	oursWithCancel = "waitq-cancel"
)

// versus returns our workload, with both kinds of context, and then the others.
func versus(run workload, others ...side) []side {
	return append([]side{{name: ours, run: run}, {name: oursWithCancel, run: run, cancel: true}}, others...)
}

func alone(run workload) []side { return []side{{name: ours, run: run}} }

// unit names a metric, in Go's benchmark format.
type unit string

const (
	wallTime unit = "ns/op"
	cpuTime  unit = "cpu-ns/op"
	p50Time  unit = "p50-ns"
	p99Time  unit = "p99-ns"
	p999Time unit = "p99.9-ns"
	minShare unit = "min-share" // the fewest operations of any process, over the mean
)

// A target bounds a metric of our sides: their ratio to another side, or else the value itself.
type target struct {
	unit      unit   // default: wallTime
	of        string // default: each of our sides
	beside    string
	must, aim float64 // zero: there is none
	atLeast   bool    // higher is better
}

type limit struct{ must, aim float64 }

type limits map[unit]limit

// ratios returns the targets of several metrics beside one side.
func ratios(beside string, l limits) (targets []target) {
	for _, u := range slices.Sorted(maps.Keys(l)) {
		targets = append(targets, target{unit: u, beside: beside, must: l[u].must, aim: l[u].aim})
	}
	return targets
}

// rows is the whole table, in the order of the report.
func rows() []row {
	return slices.Concat(loadedLockRows(), serverRows(), netRows(), bystanderRows(), keyRows(), deleteRows(), commandRows(),
		queueRows(), lockRows("QueueLock", openQueueLock, queueLockTargets), syncRows(), dataRows(), topicRows(),
		costRows(), connectionRows(), overtakenRows(), lineRows(), growthRows(), blockedRows(), untouchedRows(), audienceRows())
}
