package main

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/bench"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/shmsync"
)

// These rows have work under the lock and between calls. peer/load.cpp does the same, with a process for each goroutine.

// effort is the mean steps of work with the lock held, and between holds.
type effort struct{ held, between int }

// A picker returns the lock for the next operation, given a number that is zero one time in twenty.
type picker func(draw int) locker

var shortWork, middlingWork, longWork = effort{200, 1000}, effort{5000, 5000}, effort{100_000, 100_000}

// A lockLoad is some processes, each with so many goroutines.
type lockLoad struct {
	effort
	procs, each int
}

var lockLoads = []lockLoad{
	{shortWork, 2, 1}, {shortWork, 8, 1}, {shortWork, 2, 16}, {middlingWork, 2, 1}, {middlingWork, 8, 1}, {middlingWork, 2, 16}, {longWork, 8, 1},
}

func (l lockLoad) rowName(lock string) string {
	return fmt.Sprintf("Load/of=%s/work=%d-%d/procs=%dx%d", lock, l.held, l.between, l.procs, l.each)
}

func loadedLockRows() (rows []row) {
	for _, lock := range []struct {
		name, peer string
		open       func(*waitq.Segment) picker
	}{
		{"Mutex", "pthread_mutex", onlyMutex},
		{"RWMutex", "pthread_rwlock", mostlyRead},
		{"Semaphore", "sem_t", func(s *waitq.Segment) picker { return always(permit{must(shmsync.OpenSemaphore(s, "lock", 2))}) }},
	} {
		for _, c := range lockLoads {
			peer := side{name: lock.peer, peer: "loaded-" + lock.peer, procs: c.procs * c.each}
			rows = append(rows, row{
				name:  c.rowName(lock.name),
				procs: c.procs, length: loadLength, sides: append(alone(underLoad(lock.open, c.effort, c.each)), peer),
				targets: ratios(peer.name, limits{wallTime: {1.1, 0.8}, p50Time: {}, p99Time: {1.5, 1}, cpuTime: {1.25, 1}}),
			})
		}
	}
	return append(rows, row{
		name: "Load/of=Mutex/work=20000-200000/procs=2x1/hogs=2", procs: 2, hogs: 2, length: loadLength,
		sides:   append(alone(underLoad(onlyMutex, effort{20_000, 200_000}, 1)), side{name: "pthread_mutex", peer: "loaded-pthread_mutex"}),
		targets: ratios("pthread_mutex", limits{wallTime: {}, p50Time: {}, p99Time: {}, cpuTime: {}}),
	})
}

const loadLength = 500 * time.Millisecond

func always(l locker) picker { return func(int) locker { return l } }

func onlyMutex(s *waitq.Segment) picker { return always(openMutex(s)) }

func mostlyRead(s *waitq.Segment) picker {
	write, read := openWriteLock(s), openReadLock(s)
	return func(draw int) locker {
		if draw == 0 {
			return write
		}
		return read
	}
}

// work takes steps of one multiply and add, each of which needs the last.
//
//go:noinline
func work(x uint64, steps int) uint64 {
	for range steps {
		x = x*6364136223846793005 + 1442695040888963407
	}
	return x
}

// underLoad has some goroutines in each process lock, work, unlock and work. Each stretch of work is drawn evenly from
// nothing to twice its mean. The latency is that of locking. They claim about 50 µs of operations at a time.
func underLoad(open func(*waitq.Segment) picker, e effort, goroutines int) workload {
	return func(j *job) func() {
		s := j.open()
		pick, claimed := open(s), must(waitq.Var[atomic.Int64](s, "claimed"))
		batch, latencies := 1+50_000/(e.held+e.between), make([]bench.Histogram, goroutines)
		run := func(g int) {
			random, x := rand.NewPCG(uint64(j.index), uint64(g)), uint64(g)
			below := func(n int) int { return int(random.Uint64() >> 32 * uint64(n) >> 32) }
			for n := 1; n > 0; {
				n = min(batch, j.ops-int(claimed.Add(int64(batch)))+batch)
				for range n {
					lock, began := pick(below(20)), clock.Now()
					check(lock.Lock(j.ctx))
					latencies[g].Add(clock.Now().Sub(began))
					x = work(x, below(2*e.held))
					lock.Unlock()
					x = work(x, below(2*e.between))
				}
			}
		}
		j.afterwards(latencies, calls)
		return func() { together(goroutines, run) }
	}
}

// together runs n goroutines to their end.
func together(n int, run func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { run(i) })
	}
	wg.Wait()
}
