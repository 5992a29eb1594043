package shmsync

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

// In a bubble the timer cannot be stopped, and the bubble ends only once it has rung.
func TestSecondLookWakesNobodyOnceItIsStopped(t *testing.T) {
	s, err := waitq.Anonymous()
	require.NoError(t, err)
	defer s.Close()
	drain, err := s.Queue("drain")
	require.NoError(t, err)
	later := drain.NewEntry()
	defer later.Finish()
	testproc.InBubble(t, func(t *testing.T) {
		gate{drain: drain}.secondLook()()
		require.NoError(t, later.Prepare(t.Context()))
	})()
	require.Equal(t, 1, drain.Wake(), "it had been woken already")
}
