package sleep

import (
	"context"
	"math"
	"os"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
)

// tries returns how many of 10,000 waits try a way of waiting whose outcomes come from paid.
func tries(worth int32, paid func(try int) bool) (tried int) {
	var h Habit
	for range 10_000 {
		if h.Due() {
			h.Record(worth, paid(tried))
			tried++
		}
	}
	return tried
}

func TestHabitGivesUpWhatDoesNotPayAndStillTriesAgain(t *testing.T) {
	for _, worth := range []int32{0, 3} {
		assert.Equal(t, 10_000, tries(worth, func(int) bool { return true }))
		assert.InDelta(t, 10_000>>maxFailures, tries(worth, func(int) bool { return false }), 12)
		assert.Greater(t, tries(worth, func(try int) bool { return try > 12 }), 8000)
	}
	oneInThree := func(try int) bool { return try%3 == 0 }
	assert.Less(t, tries(0, oneInThree), 200)
	assert.Equal(t, 10_000, tries(3, oneInThree))
}

// paceOf returns a fresh Pace in a segment so crowded that a lock's yields meet no hog.
func paceOf(limit time.Duration) *Pace {
	hogs.until.Store(0)
	return &Pace{Limit: limit, Head: new(layout.Head), Peers: func() int { return math.MaxInt32 }}
}

// looks counts how often each way of staying awake tests a condition that stays false.
func looks(p *Pace, b Bound) (n [3]int) {
	never := func(way int) func() bool { return func() bool { n[way]++; return false } }
	p.Spin(b, p.Limit, never(0))
	p.Contend(b, never(1))
	p.InLine(b, true, never(2))
	return n
}

func TestWithoutASpinNothingStaysAwake(t *testing.T) {
	assert.Zero(t, looks(paceOf(0), Until(t.Context())))
}

func TestLimitBoundsALocksYields(t *testing.T) {
	for limit, most := range map[time.Duration]int{DefaultSpin / 8: idleYields / 8, DefaultSpin: idleYields, time.Hour: idleYields} {
		p, n := paceOf(limit), 0
		assert.False(t, p.persist(Until(t.Context()), longestYield, true, func() bool { n++; return false }))
		assert.Positive(t, n)
		assert.LessOrEqual(t, n, most)
	}
}

func TestLongSpinEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, n := range looks(paceOf(time.Hour), Until(ctx)) {
		assert.LessOrEqual(t, n, 16)
	}
}

func TestOnlyBriefHoldsAreWaitedForWithoutATicket(t *testing.T) {
	var head layout.Head
	note := func(longEvery int) bool {
		for i := 1; i <= 200; i++ {
			head.NoteHold(i%longEvery != 0)
		}
		return head.HoldsAreBrief()
	}
	assert.False(t, head.HoldsAreBrief())
	assert.True(t, note(10))
	assert.False(t, note(2))
	assert.False(t, note(1))
}

// Left to itself, Go would find the reader only when its monitor thread polls, every 10 ms.
func TestAwaitPollerLetsANetworkReaderRun(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	r, w, err := os.Pipe()
	require.NoError(t, err)
	defer r.Close()
	defer w.Close()
	var read atomic.Int32
	go func() {
		for buf := []byte{0}; ; read.Add(1) {
			if _, err := r.Read(buf); err != nil {
				return
			}
		}
	}()
	const writes = 200
	var breaths [writes]int
	for i := range int32(writes) {
		_, err := w.Write([]byte{0})
		require.NoError(t, err)
		for ; read.Load() <= i; breaths[i]++ {
			awaitPoller()
		}
	}
	// The median, since any number can pass while the reader's thread is in its system call and off the CPU.
	slices.Sort(breaths[:])
	assert.LessOrEqual(t, breaths[writes/2], 3)
}

// A yield can outlast the 50 ms that a call without a context may take.
func TestNearDeadlineIsSpunFor(t *testing.T) {
	p, tests := paceOf(time.Nanosecond), 0
	never := func() bool { tests++; return false }
	p.persist(Until(t.Context()), longestYield, true, never)
	require.Zero(t, tests, "this limit is too short for a single yield, but not for a spin")
	p.persist(Until(t.Context()).Within(30*time.Millisecond), longestYield, true, never)
	assert.Positive(t, tests)
}

func TestOnlyTheFrontOfALineSpinsBeforeItYields(t *testing.T) {
	p, met := paceOf(time.Nanosecond), func() bool { return true } // too short for a single yield
	assert.True(t, p.InLine(Until(t.Context()), true, met))
	assert.False(t, p.InLine(Until(t.Context()), false, met))
}

// Each goroutine that computes would keep it from its queue for 10 ms, while later waiters went ahead.
func TestOnlyBriskWaitsLetGoroutinesRunBeforeTheyQueue(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	ctx := t.Context()
	go func() {
		for ctx.Err() == nil {
			runtime.Gosched()
		}
	}()
	stays := func(lastBegan clock.Time) bool {
		p := paceOf(DefaultSpin)
		p.began = lastBegan
		census.stale.Store(0)
		return p.Spin(Until(ctx), p.Limit, func() bool { return true })
	}
	assert.False(t, stays(0))
	assert.False(t, stays(clock.Now().Add(-unqueued)))
	assert.Eventually(t, func() bool { return stays(clock.Now()) }, time.Minute, time.Millisecond) // unless it loses its CPU
}

func TestBanOnYieldingGrowsOnlyWithStallsThatFollowIt(t *testing.T) {
	const ms = clock.Time(time.Millisecond)
	var h hogMemory
	for _, stall := range []struct {
		why               string
		began, end, until clock.Time
	}{
		{"the first", 1000, 1003, 1006},
		{"another thread saw the same", 1001, 1004, 1006},
		{"straight after the ban", 1007, 1010, 1034},
		{"long after", 2000, 2003, 2006},
	} {
		h.met(stall.began*ms, stall.end*ms)
		assert.False(t, h.gone(stall.until*ms-1), stall.why)
		assert.True(t, h.gone(stall.until*ms), stall.why)
	}
}

func TestSlowYieldIsAHogsOnlyIfNoOthersExplainIt(t *testing.T) {
	for others, hog := range map[int]bool{0: true, math.MaxInt32: false} {
		hogs.until.Store(0)
		tests := 0
		yield(Until(t.Context()), clock.Now(), 0, 3, func() int { return others }, func() bool {
			tests++
			Pause(2 * slice) // counts towards the next yield
			return false
		})
		assert.Equal(t, hog, hogs.until.Load() != 0)
		assert.Equal(t, hog, tests < 3)
	}
}
