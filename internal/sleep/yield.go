package sleep

import (
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/futex"
)

// slice is how long a yield takes, at the least, when another thread has had a time slice.
const slice = time.Millisecond

// yield gives up the CPU for d, and at least so many times, and says whether done returned true. It stops at a hog.
// A slow yield is no sign of one if it took under a slice for each of the others, whose work is also the caller's.
func yield(b Bound, now clock.Time, d time.Duration, least int, others func() int, done func() bool) (ok bool) {
	for end := now.Add(d); !ok && (now < end || least > 0) && hogs.gone(now) && !b.over(now); least-- {
		before := now
		futex.Yield()
		now, ok = clock.Now(), done()
		if lost := now.Sub(before); lost > slice && lost > slice*time.Duration(others()) {
			hogs.met(before, now)
		}
	}
	return ok
}

// hogs remembers that this process shares its CPUs with programs that do not sleep.
var hogs hogMemory

type hogMemory struct {
	until  atomic.Int64 // the clock.Time before which nobody yields
	length atomic.Int64 // the time.Duration of that ban
}

func (h *hogMemory) gone(now clock.Time) bool { return now >= clock.Time(h.until.Load()) }

// met bans yielding. One slow yield may be chance, so the ban starts short, and grows if the next comes soon.
func (h *hogMemory) met(began, now clock.Time) {
	ban, lost := time.Duration(h.length.Load()), now.Sub(began)
	switch gap := began.Sub(clock.Time(h.until.Load())); {
	case gap < 0: // another thread has reported the same stall
		return
	case gap > 3*lost:
		ban = 0
	}
	ban = min(max(8*ban, lost), time.Second)
	h.length.Store(int64(ban))
	h.until.Store(int64(now.Add(ban)))
}
