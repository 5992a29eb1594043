package apitest

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/specimen"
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
