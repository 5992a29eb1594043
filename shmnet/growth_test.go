package shmnet

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/testproc"
)

func TestARestEndsWhileTheWriterIsIdle(t *testing.T) {
	t.Parallel()
	g, began := growthAt(0), clock.Now()
	g.refused()
	testproc.Eventually(t, "it may ask again", func() bool { return g.due(0) })
	require.GreaterOrEqual(t, clock.Now().Sub(began), firstRest)
}
