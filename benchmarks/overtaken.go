package main

import (
	"context"
	"errors"
	"runtime"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc/host"
)

const overtakings unit = "most-overtaken"

func overtakenRows() (rows []row) {
	most := []target{{unit: overtakings, must: 10}}
	for _, c := range []struct {
		name          string
		waiter, rival func(*waitq.Segment) locker
		rivals        int
	}{
		{"Mutex", openMutex, openMutex, 1},
		{"RWMutex", openWriteLock, openWriteLock, 1},
		{"RWMutex-reader", openReadLock, openWriteLock, 1},
		{"RWMutex-by-reader", openWriteLock, openReadLock, 1},
		{"Semaphore", openPermit, openPermit, 1},
		// A lone rival never waits at the gate, and so leaves that free.
		{"Semaphore-by-two", openPermit, openPermit, 2},
	} {
		rows = append(rows, row{
			name: "Overtaken/of=" + c.name, procs: 1 + c.rivals, ops: 10,
			sides: alone(overtaken(c.waiter, c.rival, false)), targets: most,
		}, row{
			name: "Overtaken/of=" + c.name + "/cpus=1", procs: 1 + c.rivals, ops: 30, oneCPU: true,
			sides: alone(overtaken(c.waiter, c.rival, true)), targets: most,
		})
	}
	return rows
}

// overtaken counts the holds, of 1 ms each, that rivals begin during one wait: in a process
// whose only P is busy, or else in an idle one whose CPU the rivals want. It reports the most of any wait.
func overtaken(waiter, rival func(*waitq.Segment) locker, rivalsCompute bool) workload {
	const starved = 500 * time.Millisecond // a wait that lasts so long is given up, and ends the sample
	return func(j *job) func() {
		s := j.open()
		shared := must(waitq.Var[struct{ holds, over word }](s, "holds"))
		if j.index > 0 {
			lock := rival(s)
			return func() {
				for shared.over.Load() == 0 {
					check(lock.Lock(j.ctx))
					shared.holds.Add(1)
					if rivalsCompute {
						computeFor(time.Millisecond)
					} else {
						nanosleep(time.Millisecond)
					}
					lock.Unlock()
				}
			}
		}
		lock := waiter(s)
		runtime.GOMAXPROCS(1)
		return func() {
			if !rivalsCompute {
				host.Compute(j.ctx, 3)
			}
			var most int64
			var err error
			for i := 0; i < j.ops && err == nil; i++ {
				// The rival must be under way. Yielding also starts a new time slice,
				// so that this is not preempted between reading the count and calling Lock.
				for last := shared.holds.Load(); shared.holds.Load() == last; {
					runtime.Gosched()
				}
				if rivalsCompute {
					nanosleep(time.Microsecond) // and so does this, in the kernel
				}
				ctx, cancel := context.WithTimeout(j.ctx, starved)
				before := shared.holds.Load()
				err = lock.Lock(ctx)
				most = max(most, shared.holds.Load()-before)
				cancel()
				if !errors.Is(err, context.DeadlineExceeded) {
					check(err)
					lock.Unlock()
				}
			}
			shared.over.Store(1)
			j.report(overtakings, float64(most))
		}
	}
}
