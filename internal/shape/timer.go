package shape

import (
	"sync/atomic"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
)

// KindTimer is the kind of package timer's objects.
const KindTimer Kind = "timer"

// Timer has two settings for each slot, and a word that says which is in force. A peer fills
// one of its own that is not, and then publishes it, so no setter ever waits for another.
type Timer struct {
	Head     waitq.Head
	Current  layout.Word64[Choice]
	Claim    Claim
	_        [32]byte
	Settings [2 * Slots]Setting
}

// Setting is a timer's schedule.
type Setting struct {
	Next  atomic.Int64 // the clock.Time of the first expiry that nobody has read; zero when stopped
	Every atomic.Int64 // a time.Duration; zero for a single expiry
}

// Choice is an index of Timer.Settings in its low 11 bits, and above them a count of changes that wraps round.
type Choice uint64

const choices = 2 * Slots

// Index returns the setting that c chooses.
func (c Choice) Index() int { return int(c % choices) }

// Then returns the Choice of a setting that follows c.
func (c Choice) Then(index int) Choice { return c - c%choices + choices + Choice(index) }

// Schedule is a copy of a Setting.
type Schedule struct {
	Next  clock.Time
	Every time.Duration
}

// Load returns the setting in force. It returns false if that changed meanwhile, so that the copy may be torn.
func (t *Timer) Load() (Choice, Schedule, bool) {
	c := t.Current.Load()
	s := &t.Settings[c.Index()]
	copied := Schedule{clock.Time(max(s.Next.Load(), 0)), time.Duration(max(s.Every.Load(), 0))}
	return c, copied, t.Current.Load() == c
}

// At returns the expiries up to now, and the first after it, which is zero if there is none.
func (s Schedule) At(now clock.Time) (ticks uint64, next clock.Time) {
	switch late := now.Sub(s.Next); {
	case s.Next == 0 || late < 0:
		return 0, s.Next
	case s.Every == 0:
		return 1, 0
	default:
		return uint64(late/s.Every) + 1, now.Add(s.Every - late%s.Every)
	}
}

// Left returns the time from now to the next expiry, or zero if there is none.
func (s Schedule) Left(now clock.Time) time.Duration {
	_, next := s.At(now)
	return max(next.Sub(now), 0)
}

// TimerState describes a Timer.
type TimerState struct {
	Next, Every time.Duration // as from Get
	Unread      uint64
}

// State describes t.
func (t *Timer) State() TimerState {
	_, s, _ := t.Load()
	now := clock.Now()
	ticks, _ := s.At(now)
	return TimerState{Next: s.Left(now), Every: s.Every, Unread: ticks}
}
