package main

import (
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/clock"
)

func queueRows() []row {
	cond := side{name: "pthread_cond", peer: "cond-round-trip"}
	cpu := target{unit: cpuTime, beside: cond.name}
	return []row{
		{
			name: "RoundTrip/cpus=2", procs: 2,
			sides:   versus(roundTrip(false), cond, side{name: "bare-spin", peer: "spin-round-trip"}, side{name: "waitq-atomic", run: roundTrip(true)}),
			targets: []target{{beside: cond.name, must: 0.1}, {beside: "bare-spin", must: 2, aim: 1.2}, {of: "waitq-atomic", beside: "bare-spin"}, cpu},
		},
		{
			name: "RoundTrip/cpus=1", procs: 2, oneCPU: true, sides: versus(roundTrip(false), cond),
			targets: []target{{beside: cond.name, must: 1, aim: 0.7}, cpu},
		},
		{
			name: "RoundTrip/cpus=2/hogs=2", procs: 2, hogs: 2, length: time.Second, sides: versus(roundTrip(false), cond),
			targets: []target{{beside: cond.name, must: 1.5, aim: 1}, cpu},
		},
		{
			name: "RoundTrip/cpus=0.5", procs: 2, halfCore: true, length: time.Second,
			sides:   append(alone(roundTrip(false)), side{name: "no-spin", run: roundTrip(false, waitq.WithSpin(0))}),
			targets: []target{{beside: "no-spin", must: 1.5}, {unit: cpuTime, beside: "no-spin"}},
		},
		{
			name: "WakeSleeper", procs: 2, ops: 500,
			sides:   versus(wakeSleeper, side{name: "bare-futex", peer: "futex-wake-sleeper"}),
			targets: []target{{beside: "bare-futex", must: 2, aim: 1.05}, {unit: p99Time, beside: "bare-futex"}},
		},
		{
			name: "ActiveOnEmpty", procs: 1,
			sides:   append(alone(activeOnEmpty), side{name: "pthread_cond_signal", peer: "idle-signal"}),
			targets: []target{{beside: "pthread_cond_signal", must: 1}},
		},
		{
			name: "WakeOnEmpty", procs: 1,
			sides:   append(alone(wakeOnEmpty), side{name: "atomic-add", peer: "atomic-add"}),
			targets: []target{{beside: "atomic-add", must: 1.5, aim: 1}},
		},
		{
			name: "OneJobFor64", procs: 65, ops: 200,
			sides:   []side{{name: ours, run: herd(1)}, {name: "WakeAll", run: herd(waitq.All)}},
			targets: []target{{beside: "WakeAll"}, {unit: cpuTime, beside: "WakeAll"}},
		},
	}
}

// word has a pair of cache lines to itself, since CPUs fetch them in pairs.
type word struct {
	atomic.Int64
	_ [120]byte
}

// roundTrip has two processes take turns, each waiting on its own queue for its own word. The word
// is written by a release store, as in C++, or else by sync/atomic, whose stores are fences.
//
//go:noinline
func roundTrip(atomicStore bool, opts ...waitq.Option) workload {
	return func(j *job) func() {
		s := j.open(opts...)
		words := must(waitq.Var[[2][16]atomic.Uint64](s, "words"))
		queues := [2]*waitq.Queue{must(s.Queue("ping")), must(s.Queue("pong"))}
		mine, theirs := &words[j.index][0], &words[1-j.index][0]
		myQueue, theirQueue := queues[j.index], queues[1-j.index]
		return func() {
			for turn := uint64(1); turn <= uint64(j.ops); turn++ {
				if j.index == 1 {
					check(myQueue.Wait(j.ctx, func() bool { return mine.Load() == turn }))
				}
				if atomicStore {
					theirs.Store(turn)
				} else {
					asm.StoreRelease64(theirs, turn)
				}
				theirQueue.Wake()
				if j.index == 0 {
					check(myQueue.Wait(j.ctx, func() bool { return mine.Load() == turn }))
				}
			}
		}
	}
}

// nanosleep paces a waker exactly as the C++ one is paced. Told of the call, Go's scheduler would
// wake its monitor thread on the way out, on the very CPU that the wake-up is about to need.
func nanosleep(d time.Duration) {
	left := unix.NsecToTimespec(int64(d))
	for errno := unix.EINTR; errno == unix.EINTR; {
		_, _, errno = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&left)), uintptr(unsafe.Pointer(&left)), 0)
	}
}

// wakeSleeper times the waking of a waiter that has been asleep for a millisecond.
func wakeSleeper(j *job) func() {
	s := j.open()
	q := must(s.Queue("q"))
	shared := must(waitq.Var[struct{ sent, seen word }](s, "times"))
	if j.index == 0 {
		return func() {
			for shared.seen.Load() < int64(j.ops) {
				nanosleep(time.Millisecond)
				shared.sent.Store(int64(clock.Now()))
				q.Wake()
			}
		}
	}
	latencies := make([]time.Duration, j.ops)
	return func() {
		var last int64
		for i := range latencies {
			check(q.Wait(j.ctx, func() bool { return shared.sent.Load() != last }))
			last = shared.sent.Load()
			latencies[i] = clock.Now().Sub(clock.Time(last))
			shared.seen.Add(1)
		}
		j.reportLatencies(latencies)
	}
}

func activeOnEmpty(j *job) func() {
	q := must(j.open().Queue("q"))
	return func() {
		for range j.ops {
			if q.Active() {
				q.Wake()
			}
		}
	}
}

func wakeOnEmpty(j *job) func() {
	q := must(j.open().Queue("q"))
	return func() {
		for range j.ops {
			q.Wake()
		}
	}
}

// herd hands one job at a time to idle processes, waking n of them. An operation
// lasts until the job is done and every process that was woken has had its look.
//
//go:noinline
func herd(n int) workload {
	return func(j *job) func() {
		s := j.open(waitq.WithSpin(0)) // or the last worker would take each job before it slept
		work, done := must(s.Queue("work")), must(s.Queue("done"))
		shared := must(waitq.Var[struct{ posted, taken, looks word }](s, "jobs"))
		if j.index == 0 {
			return func() {
				for range j.ops {
					awaitLen(work, j.procs-1)
					looks := shared.looks.Load()
					posted := shared.posted.Add(1)
					looks += int64(work.WakeN(n))
					check(done.Wait(j.ctx, func() bool { return shared.taken.Load() == posted && shared.looks.Load() >= looks }))
				}
				shared.posted.Store(-1)
				work.WakeAll()
			}
		}
		return func() {
			for shared.posted.Load() >= 0 {
				check(work.Wait(j.ctx, func() bool {
					taken, posted := shared.taken.Load(), shared.posted.Load()
					mine := taken < posted && shared.taken.CompareAndSwap(taken, taken+1)
					shared.looks.Add(1)
					done.Wake()
					return mine || posted < 0
				}, waitq.Exclusive()))
			}
		}
	}
}

// awaitLen waits until q has n waiters.
func awaitLen(q *waitq.Queue, n int) {
	for q.Len() != n {
		runtime.Gosched() // the waiters may be in this process
		nanosleep(time.Microsecond)
	}
}
