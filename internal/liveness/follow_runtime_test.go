//go:build !purego && !race

package liveness

import (
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
)

func TestFollowSleepsOnToTheFirstRoundThatIsMissed(t *testing.T) {
	var patrolled layout.Word32[layout.Round]
	var quit, returned atomic.Uint32
	round := RoundAt(clock.Now())
	patrolled.Store(round)
	defer returned.Store(1)
	go func() { // the collector must get past the goroutine, wherever in the loop it is
		for returned.Load() == 0 {
			runtime.GC()
		}
	}()
	Follow(&patrolled, round, &quit)
	assert.GreaterOrEqual(t, clock.Now(), Begins(round+1).Add(checkAfter))
}
