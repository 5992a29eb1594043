package sleep

import (
	"runtime"
	"time"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
)

// This file is the ways of passing time, awake.

// spin keeps the CPU for up to d, and says whether done returned true.
func spin(b Bound, d time.Duration, done func() bool) bool {
	for i, end := 1, clock.Now().Add(d); !done(); i++ {
		if i%8 != 0 {
			asm.Pause()
		} else if now := clock.Now(); now >= end || b.over(now) {
			return false
		}
	}
	return true
}

// Pause keeps the CPU for d.
func Pause(d time.Duration) {
	for end := clock.Now().Add(d); clock.Now() < end; {
		asm.Pause()
	}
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

// Poll calls done until that returns true, or patience has run out. It is for a Try call that must see what another peer does next.
func Poll(patience time.Duration, done func() bool) bool {
	const wakeUp = 100 * time.Microsecond
	for start := clock.Never; !done(); {
		now := clock.Now()
		switch start = min(start, now); {
		case now.Sub(start) >= patience:
			return false
		case now.Sub(start) < wakeUp:
			runtime.Gosched()
		default:
			clock.Sleep(wakeUp) // that peer needs a CPU
		}
	}
	return true
}
