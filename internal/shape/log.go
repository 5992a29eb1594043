package shape

import (
	"math/bits"
	"unsafe"

	"github.com/waitq/waitq/internal/layout"
)

// Log says where each of a topic's latest messages lies. Message seq has cell seq mod Cells, and one swap of that publishes it.
type Log struct {
	Cells      Seq // a power of two
	first      unsafe.Pointer
	cellBits   uint8
	offsetBits uint8 // with the bit below them
}

// Entry is what a cell holds. From the lowest bit: one that is always set, so that no swap succeeds on the zeros
// that a Close of the segment leaves; the message's offset; and one more than its Seq over Cells.
type Entry uint64

const sound Entry = 1

func logOf(cells []layout.Word64[Entry], arena Words) Log {
	return Log{Seq(len(cells)), unsafe.Pointer(&cells[0]), uint8(bits.Len(uint(len(cells) - 1))), uint8(bits.Len32(uint32(arena)) + 1)}
}

// init gives each cell a message of the round before the first. There is no message 0, so its cell is a round ahead.
func (l *Log) init() {
	for seq := Seq(1); seq <= l.Cells; seq++ {
		l.Cell(seq).Put(l.Naming(seq-l.Cells, 0))
	}
}

// Cell returns the word of a message.
func (l *Log) Cell(seq Seq) *layout.Word64[Entry] {
	return (*layout.Word64[Entry])(unsafe.Add(l.first, seq&(l.Cells-1)*8))
}

// Naming returns the entry for a message at an offset.
func (l *Log) Naming(seq Seq, at Words) Entry {
	return Entry((seq+l.Cells)>>(l.cellBits&63))<<(l.offsetBits&63) | Entry(at)<<1 | sound
}

// numberOf returns which message an entry in seq's cell names.
func (l *Log) numberOf(e Entry, seq Seq) Seq {
	return (Seq(e>>(l.offsetBits&63))-1)<<(l.cellBits&63) | seq&(l.Cells-1)
}

// Latest returns the last message that was published in seq's cell, and its offset.
func (l *Log) Latest(seq Seq) (Seq, Words) {
	e := l.Cell(seq).Load()
	return l.numberOf(e, seq), Words(e & (1<<(l.offsetBits&63) - 1) >> 1)
}
