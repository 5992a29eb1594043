package main

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

// syncRows is the rows of package shmsync.
func syncRows() []row {
	contended := target{must: 0.8, aim: 0.4}
	return slices.Concat(
		lockRows("Mutex", openMutex, map[int]target{1: {must: 0.9, aim: 0.55}, 2: contended, 8: contended, 64: contended}),
		[]row{barrierRow(2, target{must: 0.2, aim: 0.1}), barrierRow(64, target{must: 1.25, aim: 0.8})},
		noSlower("RWMutex/writes=1%", readAndWrite(100), side{name: "pthread_rwlock", peer: "rwlock-read-mostly"}),
		noSlower("RWMutex/writes=50%", readAndWrite(2), side{name: "pthread_rwlock", peer: "rwlock-write-heavy"}),
		noSlower("Semaphore", borrow, side{name: "sem_t", peer: "semaphore"}),
		[]row{fairness("RWMutex", 8, readAndWrite(100)), fairness("Semaphore", 8, borrow)},
	)
}

func openMutex(s *waitq.Segment) locker { return must(shmsync.OpenMutex(s, "lock")) }

func openWriteLock(s *waitq.Segment) locker { return must(shmsync.OpenRWMutex(s, "lock")) }

type readLock struct{ rw *shmsync.RWMutex }

func openReadLock(s *waitq.Segment) locker { return readLock{must(shmsync.OpenRWMutex(s, "lock"))} }

func (l readLock) Lock(ctx context.Context) error { return l.rw.RLock(ctx) }
func (l readLock) Unlock()                        { l.rw.RUnlock() }

// permit is a semaphore of one.
type permit struct{ sem *shmsync.Semaphore }

func openPermit(s *waitq.Segment) locker { return permit{must(shmsync.OpenSemaphore(s, "lock", 1))} }

func (p permit) Lock(ctx context.Context) error { return p.sem.Acquire(ctx, 1) }
func (p permit) Unlock()                        { p.sem.Release(1) }

func barrierRow(procs int, t target) row {
	t.beside = "pthread_barrier"
	return row{
		name: fmt.Sprintf("Barrier/procs=%d", procs), procs: procs, length: crowdLength(procs),
		sides: versus(meet, side{name: t.beside, peer: "barrier"}), targets: []target{t},
	}
}

// meet has every process wait at one barrier. An operation is a round.
func meet(j *job) func() {
	barrier := must(shmsync.OpenBarrier(j.open(), "barrier", j.procs))
	return func() {
		for range j.ops {
			must(barrier.Wait(j.ctx))
		}
	}
}

// noSlower returns the rows that hold a workload to its peer's time.
func noSlower(name string, run workload, peer side) (rows []row) {
	for _, procs := range []int{1, 2, 8} {
		rows = append(rows, row{
			name: fmt.Sprintf("%s/procs=%d", name, procs), procs: procs, length: crowdLength(procs),
			sides: versus(run, peer), targets: []target{{beside: peer.name, must: 1}},
		})
	}
	return rows
}

// batchSize is how many operations a process claims at a time, so that
// all compete to the end and yet share no counter. peer/sync.cpp does the same.
const batchSize = 1000

// inBatches returns a timed part that shares the job's operations out between the processes that name one counter.
func inBatches(j *job, s *waitq.Segment, counter string, batch func(n int)) func() {
	claimed := must(waitq.Var[atomic.Int64](s, counter))
	return func() {
		mine := 0
		for {
			n := min(batchSize, j.ops-int(claimed.Add(batchSize)-batchSize))
			if n <= 0 {
				break
			}
			batch(n)
			mine += n
		}
		j.report(opsDone, float64(mine))
	}
}

// readAndWrite has every process read a counter under the lock, and add to it once in each period.
//
//go:noinline
func readAndWrite(period int) workload {
	return func(j *job) func() {
		s := j.open()
		lock, counter := must(shmsync.OpenRWMutex(s, "lock")), must(waitq.Var[int](s, "counter"))
		return inBatches(j, s, "claimed", func(n int) {
			for reads := 0; n > 0; n-- {
				if reads++; reads == period {
					reads = 0
					check(lock.Lock(j.ctx))
					*counter++
					lock.Unlock()
					continue
				}
				check(lock.RLock(j.ctx))
				if *counter < 0 {
					panic("the counter is negative")
				}
				lock.RUnlock()
			}
		})
	}
}

// borrow has every process take a permit and give it back. There are permits for half of them.
func borrow(j *job) func() {
	s := j.open()
	sem := must(shmsync.OpenSemaphore(s, "semaphore", int64(max(j.procs/2, 1))))
	return inBatches(j, s, "claimed", func(n int) {
		for range n {
			check(sem.Acquire(j.ctx, 1))
			sem.Release(1)
		}
	})
}
