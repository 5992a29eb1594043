package shape

import (
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
)

// Position counts the slots that a ring has listed, in Steps. It wraps round.
type Position uint64

const (
	// Step leaves the low bits of a Position for a SlotPhase, or for the flags of a Cell.
	Step    Position = 1 << tagBits
	tagBits          = 4
	tagMask          = 1<<tagBits - 1
)

// Since returns how many steps p is ahead of q.
func (p Position) Since(q Position) int { return int(p-q) >> tagBits }

// Cell is one entry of a ring. It is the Position that it was last filled for, with the bits that
// chose the cell replaced by the number of a slot, and flags.
type Cell uint64

// The flags of a Cell.
const (
	// Sound is always set, so no compare-and-swap succeeds on the zeros that Segment.Close leaves.
	Sound Cell = 1 << iota
	// Sealed only changes the word, to fail a sender that looked at Stopped too early.
	Sealed
)

// RingHints say where to start looking. Either may lag by any amount, and neither is ever ahead.
type RingHints struct {
	Front layout.Word64[Position] // the oldest Position that has not been taken
	_     [120]byte
	End   layout.Word64[Position] // the first Position that has not been filled
	_     [120]byte
}

// hintWords points at each word, because the nil check of a *RingHints would
// read Front's cache line at every use of End, and take it from the other side.
type hintWords struct{ Front, End *layout.Word64[Position] }

func (h *RingHints) words() hintWords { return hintWords{&h.Front, &h.End} }

// Ring is a view of a first-in, first-out list of slots. Its methods only read.
//
// A slot is listed by a compare-and-swap on the cell at the end, and taken by one on the State of
// the slot at the front. There are as many cells as slots, so the cell at the end is always spare.
type Ring struct {
	Hints hintWords
	cellArray
	lap   Position
	phase SlotPhase
	slots slotArray
}

// Listing is a slot as it was found in a ring.
type Listing struct {
	At    Position
	Slot  *Slot // nil if the ring was empty
	Index int
	State SlotState
}

// init lists the first n slots. It starts one lap short of wrapping, so that every ring soon does.
func (r *Ring) init(n int) {
	start := -r.lap
	for i := range int(r.lap / Step) {
		at := start + Position(i)*Step
		if i < n {
			r.slots.Slot(i).State.Put(r.phase.At(at))
			r.Cell(at).Put(r.Naming(i, at))
		} else {
			r.Cell(at).Put(r.Naming(0, at-r.lap))
		}
	}
	r.Hints.Front.Put(start)
	r.Hints.End.Put(start + Position(n)*Step)
}

// Naming returns the cell that lists a slot at a position.
func (r *Ring) Naming(index int, at Position) Cell {
	return Cell(at&-r.lap) | Cell(index)<<tagBits | Sound
}

// Lists says whether a position's cell names a slot.
func (r *Ring) Lists(index int, at Position) bool {
	return r.Cell(at).Load()&^Sealed == r.Naming(index, at)
}

// read returns the cell of a position, and the position that it was last filled for.
func (r *Ring) read(at Position) (Cell, Position) {
	c := r.Cell(at).Load()
	return c, Position(c)&-r.lap | at&(r.lap-1)
}

// indexAt returns the slot that c names if it was filled for at. For any other lap, that is beyond the last slot.
func (r *Ring) indexAt(c Cell, at Position) int { return int((Position(c) ^ at&-r.lap) >> tagBits) }

// follows says whether the position before at has been filled. That holds for every
// position that a search can stop at or jump to, so testing it ends a search in a damaged ring.
func (r *Ring) follows(at Position) bool {
	c, last := r.read(at - Step)
	return c&Sound != 0 && last.Since(at-Step) >= 0
}

// Front finds the oldest listed slot or, if there is none, the end. Like End, it first tries the hint alone, which is usually right.
func (r *Ring) Front() (Listing, error) {
	at := r.Hints.Front.Load() &^ tagMask
	c := r.Cell(at).Load()
	index := r.indexAt(c, at)
	if slot := r.slots.Slot(index); slot != nil && c&Sound != 0 {
		if state := slot.State.Load(); state&^SlotState(Returned^Sent) == r.phase.At(at) {
			return Listing{At: at, Slot: slot, Index: index, State: state}, nil
		}
	}
	return r.searchFront(at)
}

// beyond returns a position after at, all before which are passed. It doubles its stride,
// because a peer that was held up before it stored a hint may put that a whole lap back.
func (r *Ring) beyond(at Position, passed func(*Ring, Position) bool) Position {
	for stride := Step; stride < r.lap && passed(r, at+stride); stride *= 2 {
		at += stride
	}
	return at + Step
}

// filled says whether a position has been filled, and its cell at most once since.
func (r *Ring) filled(at Position) bool {
	c, last := r.read(at)
	return c&Sound != 0 && (last == at || last == at+r.lap)
}

// taken says whether a position has been filled, and its slot taken.
func (r *Ring) taken(at Position) bool {
	if !r.filled(at) {
		return false
	}
	slot := r.Peek(at)
	return slot == nil && r.filled(at+r.lap) || slot != nil && slot.State.Load()&^SlotState(Returned^Sent) != r.phase.At(at)
}

func (r *Ring) searchFront(at Position) (Listing, error) {
	for ; ; at = r.beyond(at, (*Ring).taken) {
		switch c, last := r.read(at); {
		case c&Sound == 0:
			return Listing{}, r.damage(at)
		case last == at:
			slot := r.slots.Slot(r.indexAt(c, at))
			if slot == nil {
				return Listing{}, r.damage(at)
			}
			if state := slot.State.Load(); state&^SlotState(Returned^Sent) == r.phase.At(at) {
				return Listing{At: at, Slot: slot, Index: r.indexAt(c, at), State: state}, nil
			}
		case last == at-r.lap && r.follows(at):
			return Listing{At: at}, nil
		case last.Since(at) > 0 && r.follows(last):
			at = last - r.lap
		default:
			return Listing{}, r.damage(at)
		}
	}
}

// End finds the first position that has not been filled, and what its cell holds.
func (r *Ring) End() (Position, Cell, error) {
	at := r.Hints.End.Load() &^ tagMask
	c, before := r.Cell(at).Load(), r.Cell(at-Step).Load()
	// Two Positions of one lap differ only in the bits below lap.
	if c&before&Sound != 0 && (Position(c)^(at-r.lap))|(Position(before)^(at-Step)) < r.lap {
		return at, c, nil
	}
	return r.searchEnd(at)
}

func (r *Ring) searchEnd(at Position) (Position, Cell, error) {
	for ; ; at = r.beyond(at, (*Ring).filled) {
		switch c, last := r.read(at); {
		case c&Sound == 0:
			return 0, 0, r.damage(at)
		case last == at-r.lap && r.follows(at):
			return at, c, nil
		case last.Since(at) >= 0 && r.follows(last):
			at = last
		default:
			return 0, 0, r.damage(at)
		}
	}
}

// Peek returns the slot that is listed at a position, or nil. It may have been taken since.
func (r *Ring) Peek(at Position) *Slot {
	return r.slots.Slot(r.indexAt(r.Cell(at).Load(), at))
}

// named returns the slot that was listed at a position, unless its cell has been filled again.
func (r *Ring) named(at Position) (index int, ok bool) {
	index = r.indexAt(r.Cell(at).Load(), at)
	return index, r.slots.Slot(index) != nil
}

func (r *Ring) damage(at Position) error {
	name := "queued"
	if r.phase == Vacant {
		name = "free"
	}
	return fault.Corruptf("the ring of %s slots is damaged at cell %d", name, at&(r.lap-1)>>tagBits)
}
