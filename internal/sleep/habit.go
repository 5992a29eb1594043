package sleep

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
)

// This file remembers which ways of waiting pay.

// Habit tracks whether a way of waiting pays. Each failure doubles the number of waits that go without it.
// Its words are only hints, so racing goroutines may overwrite each other's.
type Habit struct{ failures, skips atomic.Int32 }

const maxFailures = 8

// Due says whether this wait should try it.
func (h *Habit) Due() bool {
	skips := h.skips.Load()
	if skips > 0 {
		h.skips.Store(skips - 1)
	}
	return skips <= 0
}

// Pays says whether it has not failed lately.
func (h *Habit) Pays() bool { return h.failures.Load() == 0 }

// Record notes the outcome of a try, and returns it.
func (h *Habit) Record(paid bool) bool { return h.Forgive(0, paid) }

// Forgive is Record for a way that is worth n more failures for each success.
func (h *Habit) Forgive(n int32, paid bool) bool {
	if failures := h.failures.Load(); !paid {
		h.failures.Store(min(failures+1, maxFailures+n))
		h.skips.Store(1<<max(failures-n, 0) - 1)
	} else if failures > 0 {
		h.failures.Store(max(failures-1-n, 0))
	}
	return paid
}

// Drop goes without it for as long as after any number of failures.
func (h *Habit) Drop() { h.skips.Store(1<<maxFailures - 1) }

// hogs remembers that this process shares its CPUs with programs that do not sleep.
var hogs hogMemory

type hogMemory struct {
	until  atomic.Int64 // the clock.Time before which nobody yields
	length atomic.Int64 // the time.Duration of that ban
}

func (h *hogMemory) gone(now clock.Time) bool { return now >= clock.Time(h.until.Load()) }

// met bans yielding. One slow yield may be chance, so the ban starts short, and grows if the next comes soon.
func (h *hogMemory) met(now clock.Time, lost time.Duration) {
	const longest = time.Second
	ban := time.Duration(h.length.Load())
	if now.Sub(clock.Time(h.until.Load())) > 4*lost {
		ban = 0
	}
	ban = min(max(8*ban, lost), longest)
	h.length.Store(int64(ban))
	h.until.Store(int64(now.Add(ban)))
}

// crowded says whether a segment has more peers than this process has CPUs, so that a yield is likely to help one of them.
func crowded(h *layout.Header) bool {
	spare := runtime.NumCPU()
	for slot := 0; slot < len(h.Seats) && spare >= 0; slot++ {
		if h.Seats[slot].Load() != 0 {
			spare--
		}
	}
	return spare < 0
}
