package roll

import (
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
)

// This file decides when a ticket holder that has not come for a free lock may be overtaken.
//
// Nobody can tell a busy holder from a stopped one. The first must not starve, and the second must
// not block the line. So it is overtaken at once, and a few times more at even steps through its grace.
// Only one that has not run for the whole of that is given up for absent.

const (
	// Overtakes is how often a holder is overtaken, in all, without being absent.
	Overtakes = 7
	// Grace is what every holder gets. One step of it is less than TryLock waits.
	Grace = Overtakes * 35 * time.Millisecond

	// A holder asks for more by the goroutines that would run before it, and by how late it has been.
	perGoroutine, mostForGoroutines = 40 * time.Millisecond, 2 * time.Second
	mostForLateness                 = 10 * time.Second
)

// lateness is a [layout.Lateness] taken apart.
type lateness struct {
	missed    bool
	since     clock.Coarse
	overtakes uint8
	extra     time.Duration
}

const missedBit, overtakesShift, extraShift = 1 << 32, 40, 48

func unpack(w layout.Lateness) lateness {
	return lateness{
		missed: w&missedBit != 0, since: clock.Coarse(w), overtakes: min(uint8(w>>overtakesShift), Overtakes),
		extra: min(time.Duration(w>>extraShift)*time.Millisecond, mostForLateness),
	}
}

func (l lateness) pack() layout.Lateness {
	w := layout.Lateness(l.overtakes)<<overtakesShift | layout.Lateness(l.extra.Milliseconds())<<extraShift
	if l.missed {
		w |= missedBit | layout.Lateness(l.since)
	}
	return w
}

func update(listing *layout.Listing, change func(*lateness)) lateness {
	for {
		old := listing.Lateness.Load()
		l := unpack(old)
		if change(&l); l.pack() == old || listing.Lateness.CompareAndSwap(old, l.pack()) {
			return l
		}
	}
}

// Answer says that the holder has run. crowd is how many runnable goroutines its process has for each P.
func (m *Member) Answer(crowd int) {
	if !m.Listed() {
		return
	}
	update(m.listing, func(l *lateness) {
		if l.missed {
			m.latest = max(m.latest, clock.Now().Coarse().Since(l.since))
		}
		l.missed = false
		l.extra = max(min(time.Duration(crowd)*perGoroutine, mostForGoroutines), min(2*m.latest, mostForLateness))
	})
}

// Renew forgets how late the holder has been, and how often it has been overtaken.
func (m *Member) Renew() {
	if m.latest = 0; m.Listed() {
		m.listing.Lateness.Put(0)
	}
}

// Standing is what one that is behind a ticket holder may do about it. Each is stricter than the one before.
type Standing int

// The standings.
const (
	Absent  Standing = iota // skip its turn
	Late                    // take the lock out of turn, once, after [Overtake]
	Awaited                 // leave the lock free
)

// Miss notes that the lock is free and a holder has not come for it.
func Miss(listing *layout.Listing) Standing {
	l := update(listing, func(l *lateness) {
		if !l.missed {
			l.missed, l.since = true, clock.Now().Coarse()
		}
	})
	switch late, grace := clock.Now().Coarse().Since(l.since), Grace+l.extra; {
	case late >= grace:
		return Absent
	case late >= grace*time.Duration(l.overtakes)/Overtakes:
		return Late
	}
	return Awaited
}

// Overtake counts against a holder's allowance.
func Overtake(listing *layout.Listing) {
	update(listing, func(l *lateness) { l.overtakes = min(l.overtakes+1, Overtakes) })
}
