// Package burst bounds how far running peers overtake the tickets that wait for a queue's lock.
//
// A turn costs a wake-up, so short holds may go out of turn for as long as the front of the line takes to get up
// and set Head.Hungry. But it may not run for a long time. So whoever overtakes keeps count, times some
// of its holds, and sets Hungry itself after a long one or after many.
package burst

import (
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
)

const (
	// Long is a hold beside which a wake-up is cheap.
	Long = 500 * time.Microsecond
	// most is how many short holds make a burst.
	most = 1 << 15
	// Reading the clock costs more than the shortest holds. So while
	// samples come quickly, the stride between them doubles, up to a limit.
	quickly, longestStride = 16 * time.Microsecond, 64
)

// Burst is one handle's holds out of turn. Its words are only hints, so racing goroutines may overwrite each other's.
type Burst struct {
	head  *layout.Head
	began layout.Word64[uint64] // the clock.Time at which the hold that is being timed did, or zero

	serving layout.Word32[uint32] // the turn that it is overtaking
	untimed layout.Word32[uint32] // holds to go before the next sample
	stride  layout.Word32[uint32] // what untimed was at the last one
	holds   layout.Word32[uint32] // up to then
	sampled layout.Word64[uint64] // the clock.Time of that

	brief layout.Word32[layout.Flag] // the last hold that it timed was short
}

// Watch says whose line it is, before any other call.
func (b *Burst) Watch(head *layout.Head) { b.head = head }

// Queued says whether any ticket is out. If so, a hold must begin with [Burst.Took].
func (b *Burst) Queued() bool { return b.head.Next.Load() != b.head.Serving.Load() }

// Overtake is for a hold that would not pass through the lock, while Queued. It says whether that may go ahead.
func (b *Burst) Overtake() bool {
	if b.head.Hungry.Load() != layout.No {
		return false
	}
	b.Took()
	return true
}

// Took counts a hold.
func (b *Burst) Took() {
	if untimed := b.untimed.Load(); untimed > 0 && b.head.Serving.Load() == b.serving.Load() {
		b.untimed.Put(untimed - 1)
	} else {
		b.sample()
	}
}

func (b *Burst) sample() {
	now, holds, stride := clock.Now(), b.holds.Load()+b.stride.Load()+1, uint32(0)
	if serving := b.head.Serving.Load(); serving != b.serving.Load() {
		b.serving.Put(serving)
		b.began.Put(0)
		holds = 1
	} else if now.Sub(clock.Time(b.sampled.Load())) < quickly {
		stride = min(2*b.stride.Load()+1, longestStride)
	}
	b.sampled.Put(uint64(now))
	b.holds.Put(holds)
	b.stride.Put(stride)
	b.untimed.Put(stride)

	// Read locks and permits overlap, so the hold that is being timed may not be over.
	if began := clock.Time(b.began.Load()); began == 0 {
		b.began.Put(uint64(now))
	} else if now.Sub(began) >= Long {
		b.brief.Put(layout.No)
	}
	// One that may be long ends the burst now, or any number of others could begin meanwhile.
	if holds >= most || b.brief.Load() == layout.No {
		b.end()
	}
}

// Timing says whether the handle's last release must come with [Burst.Gave].
func (b *Burst) Timing() bool { return b.began.Load() != 0 }

// Gave ends the hold that is being timed.
func (b *Burst) Gave() {
	began, brief := clock.Time(b.began.Load()), layout.Yes
	if b.began.Put(0); began != 0 && clock.Now().Sub(began) >= Long {
		brief = layout.No
		b.end()
	}
	b.brief.Put(brief)
}

func (b *Burst) end() {
	b.holds.Put(0)
	b.untimed.Put(0)
	if int32(b.head.Next.Load()-b.head.Serving.Load()) > 0 {
		b.head.Hungry.Store(layout.Yes)
	}
}
