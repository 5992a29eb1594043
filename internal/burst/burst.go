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

// Burst is one handle's holds out of turn. Its fields are only hints, and atomics would cost
// more than a short hold. So racing goroutines may overwrite them, unseen by the race detector.
type Burst struct {
	head  *layout.Head
	began clock.Time // of the hold that is being timed, or zero

	serving layout.Ticket // the turn that it is overtaking
	untimed int32         // holds to go before the next sample
	stride  int32         // what untimed was at the last one
	holds   int32         // up to then
	sampled clock.Time

	brief bool // the last hold that it timed was short
	wary  bool // this turn has seen a long one, so all are timed
}

// Watch says whose line it is, before any other call.
func (b *Burst) Watch(head *layout.Head) { b.head = head }

// Queued says whether a hold that did not pass through the lock would overtake anybody. The lock's holder
// counts, since it has given up its ticket and may not run again soon. It took the lock first, so one of the two shows.
func (b *Burst) Queued() bool {
	h := b.head
	return uint64(h.Next.Load()^h.Serving.Load())|uint64(h.Owner.Load()) != 0
}

// Begin counts a hold that has passed through the lock, if any ticket is out.
func (b *Burst) Begin() {
	if serving := b.head.Serving.Load(); b.head.Next.Load() != serving {
		b.Took(serving)
	}
}

// Overtake is for a hold that would not pass through the lock, while Queued. It says whether that may go ahead.
func (b *Burst) Overtake() bool {
	if b.head.Hungry.Load() != layout.No {
		return false
	}
	serving := b.head.Serving.Load()
	if b.head.Next.Load() == serving {
		serving-- // it is still the holder's turn, and the next ticket's must start afresh
	}
	b.Took(serving)
	return true
}

// Took counts a hold during the turn of serving.
//
//go:norace
func (b *Burst) Took(serving layout.Ticket) {
	if b.untimed--; b.untimed < 0 || serving != b.serving {
		b.sample(serving)
	}
}

//go:norace
func (b *Burst) sample(serving layout.Ticket) {
	now, stride := clock.Now(), int32(0)
	b.holds += b.stride + 1
	switch gap := now.Sub(b.sampled); {
	case serving != b.serving:
		b.serving, b.began, b.holds, b.wary = serving, 0, 1, false
	case gap < quickly && !b.wary:
		stride = min(2*b.stride+1, longestStride)
	case gap >= Long && b.stride > 0:
		// It may have been an untimed hold. A pattern can keep step with the samples, so that only its short holds are timed.
		b.brief, b.wary = false, true
	}
	b.sampled, b.stride, b.untimed = now, stride, stride

	// Read locks and permits overlap, so the hold that is being timed may not be over.
	if began := b.began; began == 0 {
		b.began = now
	} else if now.Sub(began) >= Long {
		b.brief = false
	}
	// One that may be long ends the burst now, or any number of others could begin meanwhile.
	if b.holds >= most || !b.brief {
		b.end()
	}
}

// Timing says whether the handle's last release must come with [Burst.Gave].
//
//go:norace
func (b *Burst) Timing() bool { return b.began != 0 }

// Gave ends the hold that is being timed.
//
//go:norace
func (b *Burst) Gave() {
	began := b.began
	b.began, b.brief = 0, began == 0 || clock.Now().Sub(began) < Long
	if b.head.NoteHold(b.brief); !b.brief {
		b.wary = true
		b.end()
	}
}

// end may leave Hungry set with no ticket out. The lock's next holder then clears it.
//
//go:norace
func (b *Burst) end() {
	b.holds, b.stride, b.untimed = 0, 0, 0
	if b.head.Next.Load().Ahead(b.head.Serving.Load()) > 0 || b.head.Owner.Load() != 0 {
		b.head.Hungry.Store(layout.Yes)
	}
}
