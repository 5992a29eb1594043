package heap

import (
	"time"

	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/sleep"
)

// To give pages back, a peer takes a whole run out of the trees, and that is often most of the free memory. The file never
// shrinks, so an allocation that grew it each time it missed such a run would bring a small, busy segment to its limit.

// punchPatience is how long an allocation waits for free memory that other peers have taken out, before it grows the file.
const punchPatience = 20 * time.Millisecond

// punchers is the bits of Books.Punching that count the runs that are out. The rest name the spell since
// the word was last zero, so that a peer that was given up on takes nothing from a later count.
const punchers = 1<<12 - 1

// A punch is one run's place in that count.
type punch struct {
	word    *layout.Word32[uint32]
	spell   uint32
	counted bool
}

func (p *punch) countsIn(word uint32) bool {
	return p.counted && word&punchers != 0 && word&^punchers == p.spell
}

// begin comes before the commit that takes the run out. It may be repeated.
func (p *punch) begin() {
	for old := p.word.Load(); !p.countsIn(old); old = p.word.Load() {
		next := old + 1
		if old&punchers == 0 || next&punchers == 0 { // only the dead can fill the count
			next = uint32(clock.Now())&^punchers | 1
		}
		if p.word.CompareAndSwap(old, next) {
			p.spell, p.counted = next&^punchers, true
			return
		}
	}
}

// end comes after the commit that puts it back.
func (p *punch) end() {
	for old := p.word.Load(); p.countsIn(old); old = p.word.Load() {
		next := old - 1
		if next&punchers == 0 {
			next = 0
		}
		if p.word.CompareAndSwap(old, next) {
			return
		}
	}
}

// outlastPunches repeats an attempt to find free memory for as long as that may fail only because some is out. The
// attempt must ask [Heap.punching] within its transaction, which then cannot both miss a run and miss its count.
func (h *Heap) outlastPunches(attempt func() (final bool)) {
	if !sleep.Poll(punchPatience, attempt) {
		h.Mem.Header.Books.Punching.Store(0) // a peer is stopped or dead
	}
}

func (h *Heap) punching() bool { return h.Mem.Header.Books.Punching.Load() != 0 }
