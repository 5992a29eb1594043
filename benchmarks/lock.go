package main

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/shmsync"
)

type locker interface {
	Lock(context.Context) error
	Unlock()
}

func openQueueLock(s *waitq.Segment) locker { return must(s.Queue("lock")) }

// queueLockTargets is by number of processes, beside a robust pthread_mutex.
var queueLockTargets = map[int]target{1: {must: 1, aim: 0.5}, 2: {must: 1, aim: 0.5}, 8: {must: 1, aim: 0.5}, 64: {must: 3, aim: 1}}

// lockRows returns the speed, fairness and recovery rows of one kind of lock.
func lockRows(name string, open func(*waitq.Segment) locker, targets map[int]target) (rows []row) {
	for _, procs := range []int{1, 2, 8, 64} {
		t := targets[procs]
		t.beside = "pthread_mutex"
		rows = append(rows, row{
			name: fmt.Sprintf("%s/procs=%d", name, procs), procs: procs, length: crowdLength(procs),
			sides:   versus(contend(open), side{name: t.beside, peer: "mutex"}, side{name: "flock", run: contend(openFlock)}),
			targets: []target{t, {of: ours, beside: "flock"}},
		})
	}
	for _, procs := range []int{2, 8, 64} {
		rows = append(rows, fairness(name, procs, contend(open)))
	}
	return append(rows, row{
		name: "Recovery/of=" + name, procs: 1, ops: 100, sides: alone(recovery(open, func(*job, *waitq.Segment) func() { return func() {} })),
		targets: []target{{must: float64(2 * time.Millisecond)}, {unit: p99Time, must: float64(20 * time.Millisecond)}},
	})
}

// crowdLength gives many processes longer, so that all of them get going.
func crowdLength(procs int) time.Duration {
	return sampleLength + time.Duration(procs)*10*time.Millisecond
}

// contend has every process add to one counter under the lock, until that reaches the total.
func contend(open func(*waitq.Segment) locker) workload {
	return func(j *job) func() {
		s := j.open()
		lock, counter := open(s), must(waitq.Var[int](s, "counter"))
		return func() { j.report(opsDone, float64(addAll(j, lock, counter))) }
	}
}

// addAll returns how many of the additions were this process's. Our locks each have
// a copy of the loop, so that they are called directly, as glibc's is and as a program would.
func addAll(j *job, lock locker, counter *int) (mine int) {
	ctx, total := j.ctx, j.ops
	add := func() bool {
		more := *counter < total
		if more {
			*counter++
			mine++
		}
		return more
	}
	switch lock := lock.(type) {
	case *waitq.Queue:
		for more := true; more; lock.Unlock() {
			check(lock.Lock(ctx))
			more = add()
		}
	case *shmsync.Mutex:
		for more := true; more; lock.Unlock() {
			check(lock.Lock(ctx))
			more = add()
		}
	default:
		for more := true; more; lock.Unlock() {
			check(lock.Lock(ctx))
			more = add()
		}
	}
	return mine
}

// flock is what a Go program would otherwise use.
type flock struct{ fd int }

func openFlock(s *waitq.Segment) locker {
	return flock{must(unix.Open(s.Path()+".flock", unix.O_CREAT|unix.O_RDWR, 0o600))}
}

func (f flock) Lock(context.Context) error { return unix.Flock(f.fd, unix.LOCK_EX) }
func (f flock) Unlock()                    { check(unix.Flock(f.fd, unix.LOCK_UN)) }

// victimIndex marks a worker that recovery starts in order to kill it.
const victimIndex = -1

// recovery times the way from SIGKILL of a holder to a sleeping survivor's holding the lock.
// prepare sets the scene, and returns what to do after each death before the clock stops.
func recovery(open func(*waitq.Segment) locker, prepare func(*job, *waitq.Segment) func()) workload {
	return func(j *job) func() {
		s := j.open()
		lock := open(s)
		if j.index == victimIndex {
			check(lock.Lock(j.ctx))
			return nil
		}
		finish := prepare(j, s)
		return func() {
			if j.index != 0 {
				return
			}
			latencies := make([]time.Duration, j.ops)
			for i := range latencies {
				victim := must(startWorker(j.ctx, must(os.Executable()), j.row, j.side, j.path, strconv.Itoa(victimIndex), "1", "1"))
				must(victim.hear())
				killed := make(chan clock.Time, 1)
				time.AfterFunc(5*time.Millisecond, func() {
					killed <- clock.Now()
					check(victim.cmd.Process.Kill())
				})
				check(lock.Lock(j.ctx))
				finish()
				latencies[i] = clock.Now().Sub(<-killed)
				lock.Unlock()
				victim.end()
			}
			j.reportLatencies(latencies)
		}
	}
}
