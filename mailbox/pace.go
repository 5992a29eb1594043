package mailbox

import (
	"runtime"
	"time"
	"unsafe"

	"github.com/waitq/waitq/internal/futex"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/prefetch"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/sleep"
)

// This file is only about speed. A cache line's trip between cores takes longer than the rest of a
// Send, so lines are fetched ahead, and a peer keeps away from those that another is busy with.

const (
	// batch is the positions whose cells share a cache line.
	batch = 8 * shape.Step

	// A peer that has caught up with the other side lets it get ahead: by
	// headStart, and again, up to longestPause, while it moves a slot every busyPace.
	headStart = 4 * time.Microsecond
	// worthwhile is how many slots a head start must gather to have paid.
	worthwhile = 5

	// A peer that loses a slot to a rival pauses, for longer each time that the rival took a slot every busyPace.
	firstPause = time.Microsecond

	longestPause = 16 * time.Microsecond
	busyPace     = 250 * time.Nanosecond
)

// fetchCells is for a peer that has filled the first cell of a batch.
func fetchCells(r *shape.Ring, at shape.Position) {
	prefetch.Write(unsafe.Pointer(r.Cell(at + 2*batch)))
}

// side is this peer's senders or its receivers.
type side struct {
	precedence.Line
	ring       *shape.Ring // where they take their slots
	headStarts sleep.Habit

	// A sender and a receiver may share a handle, and each reads the other's Line.
	_     [64]byte
	calls life.Calls
	_     [64]byte
}

// standBack comes before a wait on an empty ring. In a stream, spinning would take the ring's end from the
// other side for every message. Where a request awaits its reply, no batch gathers, and it is soon given up.
func (m *Mailbox) standBack(s *side) {
	if !s.headStarts.Due() {
		return
	}
	front := s.ring.Hints.Front.Load()
	gathered := func(slots int) bool { return s.ring.Peek(front+shape.Position(slots-1)*shape.Step) != nil }
	for spent := headStart; spent <= min(longestPause, m.obj.SpinLimit()); spent += headStart {
		// The other side must not be left to run out of slots.
		if sleep.Pause(headStart); !gathered(int(spent/busyPace)) || gathered(m.box.Capacity/3+1) {
			break
		}
	}
	s.headStarts.Record(3, gathered(worthwhile))
}

// giveWay is for a peer that has lost the slot at a position. Two that take turns are far slower than one alone.
func (m *Mailbox) giveWay(r *shape.Ring, at shape.Position) {
	for d := firstPause; d <= min(longestPause, m.obj.SpinLimit()/2); d *= 2 {
		sleep.Pause(d)
		before := at
		if at = r.Hints.Front.Load(); at.Since(before) < int(d/busyPace) {
			return
		}
		if m.crowded() { // the other side may be waiting for this very CPU
			futex.Yield()
			return
		}
	}
}

// crowded says whether more peers use the mailbox than this process has CPUs.
func (m *Mailbox) crowded() bool {
	users, n := m.box.Users.InUse(), 0
	for i := range users {
		if users[i].Load() != 0 {
			n++
		}
	}
	return n > runtime.NumCPU()
}
