package topic

import (
	"time"
	"unsafe"

	"github.com/waitq/waitq/internal/prefetch"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/sleep"
)

// This file is only about speed. A cache line's trip between cores takes longer than the rest of a
// Publish, so lines are fetched ahead, and a subscriber keeps off those that a publisher is busy with.

const (
	// ahead is how far beyond a short message its publisher fetches.
	ahead shape.Words = 64
	// lineCells is how many cells of the log share a cache line.
	lineCells = 8

	// headStart is how far a subscriber that has caught up lets the publishers get ahead.
	headStart = 4 * time.Microsecond
	// worthwhile is how many messages a head start must gather to have paid.
	worthwhile = 8
)

// fetchAhead is for a publisher that has published a message.
func (t *Topic) fetchAhead(seq shape.Seq, at, cost shape.Words) {
	if at += ahead; cost <= ahead/4 && at < t.box.ArenaSize {
		prefetch.WriteWrite(unsafe.Pointer(t.box.Envelope(at)))
	}
	if seq%lineCells == 0 {
		prefetch.Write(unsafe.Pointer(t.box.Cell(seq + 2*lineCells)))
	}
}

// standBack comes before a wait. In a stream, spinning would take the publisher's lines from it for
// every message. Where a request awaits its reply, no batch gathers, and it is soon given up.
func (s *Subscriber) standBack() {
	if s.topic.obj.SpinLimit() < headStart || !s.headStarts.Due() {
		return
	}
	s.mu.Lock()
	last := s.next + worthwhile - 1
	s.mu.Unlock()
	sleep.Pause(headStart)
	latest, _ := s.topic.box.Latest(last)
	s.headStarts.Record(3, latest == last)
}
