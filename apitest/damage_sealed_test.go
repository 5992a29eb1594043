package apitest

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/specimen"
	"github.com/waitq/waitq/shmnet"
)

// This file is the damage to a sealed segment that has once led to a hang or a panic.

// sealedPair returns two peers of a sealed segment, of which the first has the queue "jobs" open.
func sealedPair(t *testing.T) (a, b *waitq.Segment) {
	path := testproc.SegmentPath(t)
	a, b = open(t, path), open(t, path, waitq.Temporary())
	queue(t, a, "jobs")
	queue(t, b, "temporary")
	return a, b
}

func findsDamage(t *testing.T, call func() error) {
	specimen.Watch(t, func() { assert.ErrorIs(t, call(), waitq.ErrCorrupt) })
}

func TestCreatingInASegmentThatHasLostItsSeal(t *testing.T) {
	a, _ := sealedPair(t)
	headerOf(a).Books.Sealed.Store(layout.No)
	findsDamage(t, func() error { return errorOf(a.Queue("new")) })
}

func TestUserWhoseSeatIsDamaged(t *testing.T) {
	calls := map[string]func(*waitq.Segment) error{
		"Delete": func(seg *waitq.Segment) error { return seg.Delete("temporary") },
		"Listen": func(seg *waitq.Segment) error { return errorOf(shmnet.Listen(seg, "api")) },
	}
	for name, call := range calls {
		for _, bit := range []layout.Seat{2, layout.Joining, 1 << 60} {
			a, b := sealedPair(t)
			must(shmnet.Listen(b, "api"))
			seat := &headerOf(a).Seats[b.Self().Slot()]
			seat.Store(seat.Load() ^ bit)
			t.Run(name, func(t *testing.T) { findsDamage(t, func() error { return call(a) }) })
		}
	}
}
