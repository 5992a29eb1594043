package heap

import (
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/layout"
)

func TestAllocationWaitsForARunThatIsOutWhileAnotherComesBack(t *testing.T) {
	f := newFixture(t)
	var held sync.RWMutex
	slow := New(f.Mem, layout.NewPeerID(2, 1), f.ended, &held)
	require.NoError(t, slow.Furnish())
	large, _ := f.take(4 << 20)
	f.take(layout.Line)
	small, _ := f.take(1 << 20)

	held.Lock() // so its punch cannot begin
	freed := make(chan error)
	go func() { freed <- slow.Hands[0].Recover(large, false) }()
	punching := &f.Mem.Header.Books.Punching
	require.Eventually(t, func() bool { return punching.Load() != 0 }, time.Minute, time.Millisecond)
	require.NoError(t, f.Hands[0].Recover(small, false))

	began := time.Now()
	f.take(2 << 20)
	assert.GreaterOrEqual(t, time.Since(began), punchPatience)
	assert.Zero(t, punching.Load(), "a stopped peer holds up only one allocation")
	held.Unlock()
	require.NoError(t, <-freed)
	assert.Zero(t, punching.Load())
}
