package sleep

import (
	"os"
	"runtime"
	"runtime/metrics"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/clock"
)

// This file is the rest of the waiter's process: whether it wants the P, and letting it have its turn.

var census = struct {
	sync.Mutex
	samples  [3]metrics.Sample
	interval time.Duration // between the last count and the next
	stale    atomic.Int64  // the clock.Time at which to count again
	runnable atomic.Int64  // for each P, rounded up
	full     atomic.Bool   // no P is idle
}{samples: [3]metrics.Sample{
	{Name: "/sched/goroutines/runnable:goroutines"}, {Name: "/sched/goroutines/running:goroutines"}, {Name: "/sched/gomaxprocs:threads"},
}}

// runnable returns how many goroutines wait for each P. Counting takes the scheduler's lock, so it gets a 16th
// of the time, and less and less while it finds none.
func runnable(now clock.Time) int {
	if c := &census; int64(now) >= c.stale.Load() && c.TryLock() {
		metrics.Read(c.samples[:])
		waiting, running, ps := countOf(c.samples[0]), countOf(c.samples[1]), countOf(c.samples[2])
		c.runnable.Store((waiting + ps - 1) / ps)
		c.full.Store(waiting+running >= ps)
		if c.interval = min(2*c.interval, time.Millisecond); waiting > 0 || c.interval == 0 {
			c.interval = min(16*clock.Now().Sub(now), 50*time.Microsecond)
		}
		c.stale.Store(int64(now.Add(c.interval)))
		c.Unlock()
	}
	return int(census.runnable.Load())
}

// countOf guesses one if the runtime will not say.
func countOf(s metrics.Sample) int64 {
	if s.Value.Kind() != metrics.KindUint64 {
		return 1
	}
	return int64(s.Value.Uint64())
}

// Crowd returns how many goroutines would run on a P before one that is woken.
func Crowd() int { return runnable(clock.Now()) }

const breathEvery = 2 * time.Millisecond

var breath struct {
	sync.Mutex
	due atomic.Int64 // a clock.Time
}

// breathe is for waits that keep ending awake. Go runs timers only when it schedules, and polls the network only when nothing is
// runnable, Gosched's callers included. So while no P is idle, these waits all stand still for that now and then.
// It says whether it may have taken time.
func breathe(now clock.Time) bool {
	if int64(now) < breath.due.Load() || clock.Bubbled() {
		return false
	}
	breath.Lock()
	defer breath.Unlock()
	if int64(now) >= breath.due.Load() {
		if runnable(now); census.full.Load() {
			awaitPoller()
		}
		breath.due.Store(int64(clock.Now().Add(breathEvery)))
	}
	return true
}

// awaitPoller parks until Go's poller has run, by waiting for a descriptor that is ready. A process that is busy with other work gets half a period.
func awaitPoller() {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		runtime.Gosched()
		return
	}
	f, rung := os.NewFile(uintptr(fd), "eventfd"), false
	defer f.Close()
	conn, err := f.SyscallConn()
	if err == nil && f.SetReadDeadline(time.Now().Add(breathEvery/2)) == nil { //nolint:forbidigo // never in a bubble
		_ = conn.Read(func(uintptr) (over bool) {
			if over, rung = rung, true; !over {
				_, _ = unix.Write(fd, []byte{7: 1}) // the deadline covers a failure
			}
			return over
		})
	}
}
