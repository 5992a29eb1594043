package life

import (
	"time"

	"github.com/waitq/waitq/internal/clock"
)

// bubbleStep is the longest that a timer runs in a testing/synctest bubble, where it cannot be stopped, and holds up the bubble's end.
const bubbleStep = 10 * time.Millisecond

// deadline has a timer change the state, so that no call reads the clock. The timer touches nothing shared.
// It may ring early, and is then set again: a deadline that is put off before each call costs no new timer.
type deadline struct {
	due   clock.Time  // zero if there is none to come
	rings clock.Time  // when the timer does, or zero
	stop  func() bool // the timer's
}

// SetDeadline makes the state Expired from t on, and Open until then. The zero t never comes. It returns false after End.
func (l *Term) SetDeadline(t time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.State() == Closed {
		return false
	}
	l.deadline.due = 0
	if !t.IsZero() {
		left := time.Until(t)
		if left <= 0 {
			l.end(Expired)
			return true
		}
		l.deadline.due = clock.Now().Add(left)
		l.arm()
	}
	if l.State() == Expired {
		l.renew()
	}
	return true
}

// arm sees that the timer rings by the time that the deadline is due.
func (l *Term) arm() {
	d := &l.deadline
	if d.rings != 0 && d.rings <= d.due {
		return
	}
	now, rings := clock.Now(), d.due
	if clock.Bubbled() {
		rings = min(rings, now.Add(bubbleStep))
	}
	d.disarm()
	d.rings, d.stop = rings, clock.AfterFunc(rings.Sub(now), func() { l.ring(rings) })
}

func (l *Term) ring(at clock.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	d := &l.deadline
	if d.rings != at { // it was stopped too late
		return
	}
	switch d.rings = 0; {
	case d.due == 0 || l.segment.Err() != nil:
	case clock.Now() < d.due:
		l.arm()
	default:
		l.end(Expired)
	}
}

func (d *deadline) disarm() {
	if d.rings != 0 {
		d.rings = 0
		d.stop()
	}
}
