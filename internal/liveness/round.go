package liveness

import (
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
)

// A hint can be lost: a frozen peer may take it, or the kernel may never give it. So in each round
// one peer patrols: it asks for every verdict. Any peer may be the last that still runs, so the rest
// check a little later that this was done. A death is thus found within roundLength + checkAfter,
// or a round later if a peer whose clock is ahead has just marked that one as patrolled.
const roundLength, checkAfter = 1600 * time.Millisecond, 150 * time.Millisecond

// RoundAt returns the round that t is in.
func RoundAt(t clock.Time) layout.Round { return layout.Round(t / clock.Time(roundLength)) }

// Begins returns the start of a round.
func Begins(round layout.Round) clock.Time { return clock.Time(round) * clock.Time(roundLength) }

// Follow holds a thread, and sleeps from round to round while other peers patrol. It returns when
// quit is set and woken, or when a round from first on is not patrolled in time. It may return after one that is.
func Follow(patrolled *layout.Word32[layout.Round], first layout.Round, quit *atomic.Uint32) {
	follow(patrolled, first, Begins(first).Add(checkAfter).Timespec(), quit)
}

const futexWaitBitset, futexBitsetAny = 9, 1<<32 - 1
