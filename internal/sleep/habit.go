package sleep

import "sync/atomic"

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

// Record notes the outcome of a try, and returns it. A success makes up for one failure, and n more.
func (h *Habit) Record(n int32, paid bool) bool {
	if failures := h.failures.Load(); !paid {
		h.failures.Store(min(failures+1, maxFailures+n))
		h.skips.Store(1<<max(failures-n, 0) - 1)
	} else if failures > 0 {
		h.failures.Store(max(failures-1-n, 0))
	}
	return paid
}
