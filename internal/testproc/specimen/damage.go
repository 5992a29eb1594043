package specimen

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/waitq/waitq/internal/layout"
)

const (
	patchSize = 8
	// mostPatches is low because the first fault that is found hides the rest.
	mostPatches = 6
)

// Patches is a fuzzer's input. Each 8 bytes change one word:
//
//	byte 0     the type of structure; mostly one that is in an object
//	byte 1     which of those
//	bytes 2-3  which of its words
//	byte 4     how to change it
//	bytes 5-7  by how much, or to what
type Patches []byte

// RandomPatches returns n patches, for a seed.
func RandomPatches(random *rand.ChaCha8, n int) []byte {
	patches := make([]byte, n*patchSize)
	_, _ = random.Read(patches) // it never fails
	return patches
}

// Damage changes words of the structures in a. It returns what changes them back.
func (s *Specimen) Damage(a *Anatomy, patches Patches) (undo func()) {
	var undos []func()
	for p := range slices.Chunk(patches[:min(len(patches)/patchSize, mostPatches)*patchSize], patchSize) {
		parts := a.Objects
		if p[0]%3 == 0 {
			parts = a.Root
		}
		part := parts[int(p[0]/3)%len(parts)]
		start := part.At[int(p[1])%len(part.At)]
		w := wordIn(part.Type, s.read(start, layout.Offset(part.Type.Size())), choice(binary.LittleEndian.Uint16(p[2:])))
		old := s.load(start+w.at, w.size)
		s.store(start+w.at, w.size, s.changed(a, part, w, old, p[4], choice(binary.LittleEndian.Uint32(p[4:])>>8)))
		s.changes = append(s.changes, fmt.Sprintf("%s, of the one at %d: %#x to %#x", w.name, start, old, s.load(start+w.at, w.size)))
		undos = append(undos, func() { s.store(start+w.at, w.size, old) })
	}
	return func() {
		for _, undo := range slices.Backward(undos) {
			undo()
		}
		s.changes = nil
	}
}

// changed returns a value that is mostly plausible, since a wild one fails the first check.
func (s *Specimen) changed(a *Anatomy, part Part, w word, old uint64, how byte, c choice) uint64 {
	bit := func() int { return c.among(8 * int(w.size)) }
	oneOf := func(p Part) layout.Offset { return p.At[c.among(len(p.At))] }
	anywhere := func() layout.Offset {
		all := slices.Concat(a.Root, a.Objects)
		return oneOf(all[c.among(len(all))])
	}
	switch how % 12 {
	case 0:
		return 0
	case 1:
		return uint64(c.among(72) - 8)
	case 2:
		return old + uint64(c.among(17)-8)
	case 3:
		return old ^ 1<<bit()
	case 4:
		return old + uint64(c.among(9)-4)<<bit()
	case 5:
		return 1<<bit() - uint64(c.among(2))
	case 6:
		return s.load(oneOf(part)+w.at, w.size)
	case 7:
		return uint64(oneOf(part).Ref())
	case 8:
		return uint64(anywhere().Ref())
	case 9:
		return uint64(anywhere())
	case 10: // a peer that has a seat, in the places where words keep one, and with flags
		return uint64(s.Mem.Header.Seats[c.among(8)].Load())<<[...]int{0, 0, 4, 12}[c.among(4)] | uint64(c.among(8))<<56
	}
	return uint64(c) * 0x9e3779b97f4a7c15
}

func (s *Specimen) load(at, size layout.Offset) uint64 {
	return binary.LittleEndian.Uint64(append(s.read(at, size), make([]byte, 8)...))
}

func (s *Specimen) store(at, size layout.Offset, v uint64) {
	s.write(at, binary.LittleEndian.AppendUint64(nil, v)[:size])
}
