package liveness

import (
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
)

func TestFollowGivesThePatrolItsTime(t *testing.T) {
	round := RoundAt(clock.Now()) + 1
	assert.Equal(t, round, RoundAt(Begins(round)))
	assert.Equal(t, round-1, RoundAt(Begins(round)-1))
	Follow(new(layout.Word32[layout.Round]), round, new(atomic.Uint32))
	assert.GreaterOrEqual(t, clock.Now(), Begins(round).Add(checkAfter))
}

func TestFollowDoesNotSleepAfterQuit(t *testing.T) {
	var quit atomic.Uint32
	quit.Store(1)
	distant := RoundAt(clock.Now()) + 40
	Follow(new(layout.Word32[layout.Round]), distant, &quit)
	assert.Less(t, clock.Now(), Begins(distant))
}
