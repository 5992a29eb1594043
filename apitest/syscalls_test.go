package apitest

import (
	"context"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmsync"
)

// quickCalls neither block nor wake a sleeper.
func quickCalls(ctx context.Context, t require.TestingT, seg *waitq.Segment) map[string]func() {
	q, busy := queue(t, seg, "empty"), queue(t, seg, "busy")
	e := busy.NewEntry(waitq.Exclusive(), waitq.Key(1))
	sem, err := shmsync.OpenSemaphore(seg, "permits", 1<<40)
	require.NoError(t, err)
	n := 0
	sure := func(ok bool) {
		if !ok {
			require.FailNow(t, "a quick call failed")
		}
	}
	return map[string]func(){
		"Wake":    func() { sure(q.Wake()+q.WakeN(2)+q.WakeAll() == 0) },
		"filters": func() { q.Wake(waitq.Sync(), waitq.Matching(1), waitq.OnlyInterruptible(), waitq.Where(anyWaiter)) },
		"Wait":    func() { sure(q.Wait(ctx, func() bool { n++; return true }, waitq.Exclusive(), waitq.Key(1)) == nil) },
		"WaitTimeout": func() {
			sure(errorOf(q.WaitTimeout(ctx, time.Hour, always)) == nil && errorOf(q.WaitTimeout(ctx, 0, never)) != nil)
		},
		"WaitAny": func() { sure(waitq.WaitAny(ctx, []*waitq.Queue{q, busy}, always) == nil) },
		"Lock": func() {
			sure(q.Lock(ctx) == nil && q.WaitLocked(ctx, always) == nil && q.WakeLocked(1) == 0 && !q.OwnerDied())
			q.Unlock()
		},
		"leases":  func() { sure(sem.Acquire(ctx, 1) == nil && sem.Acquire(ctx, 2) == nil) }, // each needs a larger one
		"TryLock": func() { sure(q.TryLock() && !q.TryLock()); q.Unlock() },
		"queries": func() {
			sure(!q.Active() && q.Len() == 0 && q.Holder() == 0 && seg.Alive(seg.Self()) && seg.Err() == nil)
		},
		"Entry": func() {
			sure(e.Prepare(ctx) == nil && busy.Wake(waitq.Matching(1)) == 1 && e.Schedule(ctx) == nil)
			sure(e.Add(ctx) == nil && e.Prepare(ctx) == nil && busy.WakeAll() == 1)
			e.Finish()
		},
	}
}

func anyWaiter(waitq.Waiter) bool { return true }

var allocationsRole = testproc.NewRole("allocations", func(c *testproc.Child) {
	seg, err := waitq.Anonymous(waitq.WithSpin(0))
	require.NoError(c, err)
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	calls := quickCalls(ctx, c, seg)
	q := queue(c, seg, "q")
	calls["a wait that is queued and then need not sleep"] = func() { _ = q.Wait(context.Background(), q.Active) }
	calls["a closure for Where"] = func() {
		key := uint64(q.Len())
		q.Wake(waitq.Where(func(w waitq.Waiter) bool { return w.Key == key }))
	}
	var allocating []string
	for name, call := range calls {
		if testing.AllocsPerRun(100, call) != 0 {
			allocating = append(allocating, name)
		}
	}
	require.Empty(c, allocating)
})

func TestQuickCallsAllocateNothing(t *testing.T) {
	if race.Enabled {
		t.Skip("the race detector changes what escapes")
	}
	allocationsRole.Start(t).Wait()
}

// tracedRole brackets each step with calls that strace shows by name.
var tracedRole = testproc.NewRole("traced", func(c *testproc.Child) {
	debug.SetGCPercent(-1)
	runtime.LockOSThread()
	seg, err := waitq.Open(c.Args[0])
	require.NoError(c, err)
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	q, quick := queue(c, seg, "jobs"), quickCalls(ctx, c, seg)
	steps := map[string]func(){
		"one":  func() { q.Wake() },
		"all":  func() { q.WakeAll() },
		"sync": func() { q.Wake(waitq.Sync()) },
		"quick": func() {
			for _, call := range quick {
				call()
			}
		},
	}
	steps["quick"]()
	c.Say("%d", unix.Gettid())
	for name := c.Hear(); name != "end"; name = c.Hear() {
		_ = unix.Access("begin "+name, 0)
		steps[name]()
		_ = unix.Access("end "+name, 0)
		c.Say("done")
	}
})

// The Go runtime makes these calls whenever it likes. Its futexes are private, and ours never are.
var runtimeCall = regexp.MustCompile(`^(---|rt_sigreturn|futex\(.*_PRIVATE|$)`)

func TestSystemCalls(t *testing.T) {
	needKernel(t, "ptrace")
	strace, err := exec.LookPath("strace")
	testproc.Need(t, "strace", err)
	testproc.Need(t, "the right to trace", exec.Command(strace, "true").Run())

	w := newWorld(t, processes)
	log := filepath.Join(t.TempDir(), "trace")
	traced := tracedRole.StartWith(t, func(cmd *exec.Cmd) {
		cmd.Path, cmd.Args = strace, append([]string{"strace", "-ff", "-o", log}, cmd.Args...)
	}, w.seg.Path())
	thread := traced.Hear()
	for range 3 {
		w.sleeper(w.agent(), exclusive)
	}
	for range samples {
		for _, step := range []string{"quick", "one", "all", "sync"} {
			// A wake-all is one call for all who have a thread, and so listen for it.
			w.eventually("all listen", func() bool { return sleepersOf(w.q) == 3 && inBed(w.q, layout.OnBroadcast) == 3 })
			traced.Say("%s", step)
			traced.Expect("done")
		}
	}
	traced.Say("end")
	traced.Wait()

	trace := string(readFile(t, log+"."+thread))
	assert.Empty(t, callsDuring(t, trace, "quick"))
	assert.Regexp(t, `^futex\(0x\w+, FUTEX_WAKE, 1\) += [01]$`, callsDuring(t, trace, "one"))
	assert.Regexp(t, `^futex\(0x\w+, FUTEX_WAKE, 2147483647\) += [0-3]$`, callsDuring(t, trace, "all"))
	assert.Regexp(t, `(?s)^futex\(0x\w+, FUTEX_WAKE, 1\).*sched_yield`, callsDuring(t, trace, "sync"))
}

const samples = 5

// callsDuring returns a step's calls. The runtime adds its own when it preempts, so the shortest sample counts.
func callsDuring(t *testing.T, trace, step string) string {
	spans := regexp.MustCompile(`(?s)"begin `+step+`"[^\n]*\n(.*?)\w+\([^\n]*"end `).FindAllStringSubmatch(trace, -1)
	require.Len(t, spans, samples, trace)
	var calls [][]string
	for _, span := range spans {
		calls = append(calls, slices.DeleteFunc(strings.Split(span[1], "\n"), runtimeCall.MatchString))
	}
	return strings.Join(slices.MinFunc(calls, func(a, b []string) int { return len(a) - len(b) }), "\n")
}

func TestVetReportsCopies(t *testing.T) {
	needKernel(t, "Go toolchain")
	_, err := exec.LookPath("go")
	testproc.Need(t, "the go command", err)
	t.Parallel()
	report, err := exec.Command("go", "vet", "-copylocks", "./testdata/copies").CombinedOutput()
	require.Error(t, err)
	for _, name := range []string{"Head", "Queue", "Entry", "Segment"} {
		assert.Contains(t, string(report), "copy"+name+" passes lock by value")
	}
}
