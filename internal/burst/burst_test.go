package burst

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/layout"
)

func behindATicket() (*Burst, *layout.Head) {
	b, head := new(Burst), new(layout.Head)
	head.Next.Store(1)
	b.Watch(head)
	return b, head
}

// hold returns false if it was not let past.
func (b *Burst) hold(d time.Duration) bool {
	if !b.Overtake() {
		return false
	}
	if d > 0 {
		time.Sleep(d)
	}
	if b.Timing() {
		b.Gave()
	}
	return true
}

func TestFirstHoldIsTakenForLong(t *testing.T) {
	b, _ := behindATicket()
	require.True(t, b.Overtake())
	assert.False(t, b.Overtake())
}

func TestShortHoldsMakeABurstOfBoundedLength(t *testing.T) {
	b, head := behindATicket()
	longest := 0
	for range 100 { // a preemption makes a hold long
		head.Hungry.Store(layout.No)
		holds := 0
		for holds < 2*most && b.hold(0) {
			holds++
		}
		require.LessOrEqual(t, holds, most+2*longestStride)
		longest = max(longest, holds)
	}
	assert.Greater(t, longest, 100)
}

// A pattern of holds may keep step with the samples, so that no long one is ever timed.
func TestLongHoldAmongShortOnesEndsTheBurst(t *testing.T) {
	// A stride is no longer than the run of short holds before it, and a preemption only ends a burst sooner.
	for period := 1; period <= 12; period++ {
		for phase := range period {
			b, head := behindATicket()
			b.hold(0)
			head.Hungry.Store(layout.No)
			long := 0
			for i, more := 0, true; more; i++ {
				if i%period != phase {
					more = b.hold(0)
				} else if more = b.hold(2 * Long); more {
					long++
					require.Equal(t, 1, long, "hold %d of every %d is long", phase, period)
				}
			}
		}
	}
}

func TestOnlyOneStrideOfLongHoldsPassesInATurn(t *testing.T) {
	b, head := behindATicket()
	for burst, allowed := range []int{longestStride + 1, 1, 1, 1} {
		for range 10*longestStride + burst {
			head.Hungry.Store(layout.No)
			b.hold(0)
		}
		head.Hungry.Store(layout.No)
		for long := 1; b.hold(2 * Long); long++ {
			require.LessOrEqual(t, long, allowed, "burst %d", burst)
		}
	}
}

func TestStrideGainedPastTheHolderEndsWithItsTurn(t *testing.T) {
	b, head := behindATicket()
	head.Serving.Store(1)
	head.Owner.Store(layout.UserHold)
	for b.untimed < 8 {
		head.Hungry.Store(layout.No)
		require.True(t, b.hold(0))
	}
	head.Owner.Store(0)
	head.Next.Add(1)
	head.Hungry.Store(layout.No)
	require.True(t, b.hold(2*Long))
	assert.False(t, b.Overtake())
}
