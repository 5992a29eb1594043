package waitq

import (
	"runtime"
	"runtime/metrics"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/clock"
)

// This file keeps sleepers from hurting the rest of their Go program.

// A goroutine that sleeps in the kernel holds a thread. So only this
// many in a process do, and the rest park behind their peers' doorbells.
var (
	waitThreads = make(threadBudget, 12)
	lockThreads = make(threadBudget, 6)
)

// tenure is how long a sleeper keeps its thread against a newer one, which is likelier to be woken soon.
const tenure = 100 * time.Millisecond

type threadBudget []threadSlot

type threadSlot struct {
	tenant  atomic.Pointer[waiter]
	since   atomic.Int64 // a clock.Time
	evicted atomic.Bool
}

// claim returns the right to sleep on a thread, or nil.
func (b threadBudget) claim(w *waiter) *threadSlot {
	if clock.Bubbled() { // it could use neither the doorbell's channels nor Go's timers
		return new(threadSlot)
	}
	for i := range b {
		if slot := &b[i]; slot.tenant.Load() == nil && slot.tenant.CompareAndSwap(nil, w) {
			slot.since.Store(int64(clock.Now()))
			slot.evicted.Store(false)
			return slot
		}
	}
	return nil
}

// evict asks one sleeper that has outstayed its tenure to park, which frees a slot for the next claim.
func (b threadBudget) evict() {
	now := clock.Now()
	for i := range b {
		slot := &b[i]
		if now.Sub(clock.Time(slot.since.Load())) > tenure && slot.evicted.CompareAndSwap(false, true) {
			if w := slot.tenant.Load(); w != nil {
				w.stir()
			}
			return
		}
	}
}

func (s *threadSlot) wanted() bool { return s.evicted.Load() }

// vacate gives up the slot, if there is one.
func (s *threadSlot) vacate() {
	if s != nil {
		s.tenant.Store(nil)
	}
}

var runnable = struct {
	sync.Mutex
	sample []metrics.Sample
}{sample: []metrics.Sample{{Name: "/sched/goroutines/runnable:goroutines"}}}

// runnableNow returns how many goroutines wait for a P. If the runtime will not say, it guesses one.
func runnableNow() int {
	runnable.Lock()
	defer runnable.Unlock()
	metrics.Read(runnable.sample)
	if v := runnable.sample[0].Value; v.Kind() == metrics.KindUint64 {
		return int(v.Uint64())
	}
	return 1
}

func othersRunnable() bool { return runnableNow() > 0 }

// crowd returns how many goroutines would run on a P before one that is woken.
func crowd() int {
	if n := runnableNow(); n > 0 {
		return 1 + (n-1)/runtime.GOMAXPROCS(0)
	}
	return 0
}

// makeWay comes before a sleep in the kernel, which keeps its P until the runtime notices, up to 20 ms
// later. It lets runnable goroutines go first, and says whether there were none left.
func makeWay() (alone bool) {
	// Twice, because now and then the scheduler picks the yielder straight back.
	for range 2 {
		if !othersRunnable() {
			return true
		}
		runtime.Gosched()
	}
	return false
}

// nappers counts the sleepers that are keeping their Ps.
var nappers atomic.Int32

// A nap is the start of a sleep, made without telling Go's scheduler. That halves the time to wake up,
// but keeps a P, so it is only for a program that has Ps to spare and nothing to run. The runtime
// interrupts it every 10 ms, as it would a spin. One that runs out has kept the runtime's monitor
// thread polling for nothing, so waits that are usually long go without.
type nap struct {
	limit time.Duration // zero once it has been tried
	habit *habit
	until clock.Time // zero unless it is running
	slept bool       // timeout has been called since prepare
}

// prepare comes before a sleep in the kernel, in place of makeWay. Only the first call can begin the nap.
func (n *nap) prepare() {
	limit := n.limit
	n.limit, n.slept = 0, false
	switch {
	case !makeWay():
		n.end(false)
	case limit == 0 || !n.habit.due():
	case int(nappers.Add(1)) > runtime.GOMAXPROCS(0)/2:
		nappers.Add(-1)
	default:
		n.until = clock.Now().Add(limit)
	}
}

// timeout returns how to sleep next, for a wait that must look again by deadline.
func (n *nap) timeout(deadline clock.Time) futexTimeout {
	if n.until != 0 && (clock.Now() >= n.until || n.slept && othersRunnable()) {
		n.end(false)
	}
	if n.slept = true; n.until == 0 {
		return futexTimeout{until: deadline}
	}
	return futexTimeout{until: min(deadline, n.until), raw: true}
}

func (n *nap) end(paid bool) {
	if n.until != 0 {
		n.until = 0
		n.habit.record(paid)
		nappers.Add(-1)
	}
}
