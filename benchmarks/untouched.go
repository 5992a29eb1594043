package main

import (
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/mailbox"
	"github.com/waitq/waitq/shmsync"
)

// These rows measure calls beside waiters and capacity that they do not touch, or that have gone.

// A scene is what the second process does to the segment before the first is measured.
type scene func(j *job) func()

func untouchedRows() []row {
	after := func(name string, ops int, in func(scene) workload) row {
		return growth(name+"AfterWaiters", 2, ops, 100, 300_000, flat, func(n int) workload { return in(waitersGone(n)) })
	}
	beside := func(name string, ops int, in func(scene) workload) row {
		return growth(name+"BesideWaiters", 2, ops, 100, 100_000, flat, func(n int) workload { return in(waitersElsewhere(n)) })
	}
	length := lookAtQueue((*waitq.Queue).Len)
	waiters := lookAtQueue(func(q *waitq.Queue) int { return len(q.Waiters()) })
	return []row{
		after("Unlock", 1000, unlockForParked).in(cpuTime),
		after("Open", 30, openIn),
		after("Recovery", 20, func(set scene) workload {
			return recovery(openQueueLock, func(j *job, _ *waitq.Segment) func() { return set(j) })
		}),
		after("Len", 100_000, length).in(cpuTime),
		after("Waiters", 10_000, waiters).in(cpuTime),
		beside("Unlock", 1000, unlockForParked).in(cpuTime),
		beside("Len", 100_000, length).in(cpuTime),
		beside("Waiters", 10_000, waiters).in(cpuTime),
		growth("WakeupBesideSleepers", 1, 100_000, 1000, 10_000, flat, wakeupBeside).in(cpuTime),
		growth("TryReceiveAfterClose", 1, 20, 1<<10, 1<<20, flat, tryReceiveAfterClose),
	}
}

// enqueue adds n waiters to q. They are entries, which take the same room in the segment as goroutines and no stacks.
func enqueue(j *job, q *waitq.Queue, n int) []*waitq.Entry {
	entries := make([]*waitq.Entry, n)
	for i := range entries {
		entries[i] = q.NewEntry()
		check(entries[i].Add(j.ctx))
	}
	return entries
}

// crowded returns the scene in which n waiters come to a queue of their own, and then each does then.
func crowded(n int, then func(*waitq.Entry)) scene {
	return func(j *job) func() {
		if j.index == 1 {
			for _, e := range enqueue(j, must(j.open().Queue("crowd")), n) {
				then(e)
			}
			runtime.GC() // or it would run beside the measurement
		}
		return func() {}
	}
}

func waitersGone(n int) scene      { return crowded(n, (*waitq.Entry).Finish) }
func waitersElsewhere(n int) scene { return crowded(n, func(*waitq.Entry) {}) }

// metered reports the CPU time of the operation that prepare returns, in the first process.
func metered(set scene, prepare func(*job, *waitq.Segment) func()) workload {
	return func(j *job) func() {
		if set(j); j.index != 0 {
			return func() {}
		}
		steady()
		op := prepare(j, j.open())
		return func() { j.report(cpuTime, cpuEach(j.ops, func(int) { op() })) }
	}
}

// unlockForParked hands a mutex to a waiter that has parked, since waiters for other mutexes have all the threads.
func unlockForParked(set scene) workload {
	const others = 32
	return metered(set, func(j *job, s *waitq.Segment) func() {
		c, results := inOwnMutex(j, s, others+1), make(chan error)
		arrive := func(i int) {
			go func() { results <- c.block(j.ctx, i) }()
			settle()
		}
		for i := range others {
			arrive(i)
		}
		return func() {
			arrive(others)
			c.serve(others)
			check(<-results)
		}
	})
}

// lookAtQueue counts a queue of a few waiters. One more has left while the lock was held, and so could not unlink itself.
func lookAtQueue(count func(*waitq.Queue) int) func(scene) workload {
	const few = 8
	return func(set scene) workload {
		return metered(set, func(j *job, s *waitq.Segment) func() {
			q := must(s.Queue("q"))
			entries := enqueue(j, q, few+1)
			check(holding(j.ctx, q, func() error { entries[0].Finish(); return nil }))
			return func() {
				if n := count(q); n != few {
					fail(fmt.Errorf("%s: %d waiters were counted, not %d", j.row, n, few))
				}
			}
		})
	}
}

// wakeupBeside wakes channels that have no sleeper, beside n that have. With nobody to wake, no system call hides the search.
func wakeupBeside(n int) workload {
	return func(j *job) func() {
		steady()
		s := j.open()
		c, table := inSleepTable(j, s, n), must(shmsync.OpenSleepTable(s, "table"))
		for i := range n {
			go func() { check(c.block(j.ctx, i)) }()
			settle()
		}
		return func() { j.report(cpuTime, cpuEach(j.ops, func(i int) { table.Wakeup(uint64(n + i)) })) }
	}
}

// tryReceiveAfterClose times the first TryReceive after a user of an empty mailbox of n slots has closed.
func tryReceiveAfterClose(n int) workload {
	return func(j *job) func() {
		size := mailbox.Config{Capacity: n, MaxSize: 8}
		box := must(mailbox.Open(j.open(), "box", size))
		return func() {
			latencies := make([]time.Duration, j.ops)
			for i := range latencies {
				user := j.open()
				check(must(mailbox.Open(user, "box", size)).Send(j.ctx, nil))
				must(box.Receive(j.ctx, nil))
				check(user.Close())
				start := clock.Now()
				_, err := box.TryReceive(nil)
				latencies[i] = clock.Now().Sub(start)
				if !errors.Is(err, mailbox.ErrEmpty) {
					fail(fmt.Errorf("%s: an empty mailbox gave %s", j.row, fmt.Sprint(err)))
				}
			}
			j.reportLatencies(latencies)
		}
	}
}
