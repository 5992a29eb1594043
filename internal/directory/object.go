// Package directory maps names to objects in a segment, and says who has each open. It takes no lock.
//
// There are two directories. The first, which earlier releases share, is only added to, by one compare-and-swap
// that publishes something already whole. A sealed segment has records in its place, which transactions change.
package directory

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

// Spec is what an object must be for a peer to use it.
type Spec struct {
	Kind, Name string
	Size       int
	Layout     uint64
	Note       []byte // describes the layout, for messages
}

const noteSumSize = 4

var zeros [piece]byte

func (s Spec) checksum() uint32 {
	b := binary.LittleEndian.AppendUint64(make([]byte, 0, 16+len(s.Kind)+len(s.Name)), uint64(s.Size))
	b = binary.LittleEndian.AppendUint64(b, s.Layout)
	return crc32.ChecksumIEEE(append(append(b, s.Kind...), s.Name...))
}

// prefix returns the distance from an object's descriptor to its memory.
func prefix(kindLength int) layout.Offset {
	return (shm.SizeOf[layout.Object]() + layout.Offset(kindLength)).RoundUp(layout.Line)
}

// Footprint returns the size of the object with its descriptor and its note.
func (s Spec) Footprint() layout.Offset {
	size := prefix(len(s.Kind)) + layout.Offset(s.Size)
	if len(s.Note) > 0 {
		size += layout.Offset(noteSumSize + len(s.Note))
	}
	return size.RoundUp(layout.Line)
}

// Write makes an object of zeroed memory, and returns the object's own. progress may be nil.
func (s Spec) Write(mem, content []byte, progress func()) []byte {
	d := shm.As[layout.Object](mem)
	d.Size, d.Layout, d.KindLength, d.Sum = uint64(s.Size), s.Layout, uint32(len(s.Kind)), s.checksum()
	d.Lines = max(d.Lines, uint32(s.Footprint()/layout.Line))
	copy(mem[shm.SizeOf[layout.Object]():], s.Kind)
	body := mem[prefix(len(s.Kind)):]
	if d.NoteLength, d.NoteCheck = 0, 0; len(s.Note) > 0 {
		d.NoteLength = uint16(noteSumSize + len(s.Note))
		d.NoteCheck = d.NoteLength ^ uint16(d.Sum)
		binary.LittleEndian.PutUint32(body[s.Size:], crc32.ChecksumIEEE(s.Note))
		copy(body[s.Size+noteSumSize:], s.Note)
	}
	for part := range slices.Chunk(content, piece) {
		if !bytes.Equal(part, zeros[:len(part)]) {
			copy(body, part)
		}
		if body = body[len(part):]; progress != nil {
			progress()
		}
	}
	return mem[prefix(len(s.Kind)):][:s.Size]
}

// Info describes a finished object. Unlike the object, it takes no addresses to speak of.
type Info struct {
	Spec                // without the Note
	Ref   layout.Ref    // of its descriptor
	At    layout.Offset // of its memory
	Class layout.Class

	noteLength layout.Offset
}

// Memory maps the object's memory.
func (i Info) Memory(m *shm.Mapping) ([]byte, error) { return m.Body(i.At, layout.Offset(i.Size)) }

// ReadNote returns the note, if there is one. An earlier release that finishes a later one's draft wipes it.
func (i Info) ReadNote(m *shm.Mapping) []byte {
	if i.noteLength <= noteSumSize {
		return nil
	}
	note, err := m.Bytes(i.At+layout.Offset(i.Size), i.noteLength)
	if err != nil || binary.LittleEndian.Uint32(note) != crc32.ChecksumIEEE(note[noteSumSize:]) {
		return nil
	}
	return note[noteSumSize:]
}

// Extent returns the lines that the object takes up. No checksum covers the descriptor's own count of them.
func (i Info) Extent() shm.Extent {
	end := (i.At + layout.Offset(i.Size) + i.noteLength).RoundUp(layout.Line)
	return shm.Extent{At: i.Ref.Offset(), Size: end - i.Ref.Offset()}
}

// Object is a finished object, and its memory.
type Object struct {
	Info
	Mem []byte
}

// damaged returns an ErrCorrupt, unless the cause, which may be nil, is only a lack of addresses.
func damaged(cause error, format string, args ...any) error {
	if errors.Is(cause, fault.ErrNoSpace) {
		return cause
	}
	return fault.Corruptf(format, args...)
}

// ReadInfo reads the descriptor of the object with a name.
func ReadInfo(m *shm.Mapping, ref layout.Ref, name string) (Info, error) {
	d, err := shm.At[layout.Object](m, ref)
	if err != nil {
		return Info{}, err
	}
	kind, err := m.Bytes(ref.Offset()+shm.SizeOf[layout.Object](), layout.Offset(min(d.KindLength, layout.MaxName)))
	spec := Spec{Kind: string(kind), Name: name, Size: int(d.Size), Layout: d.Layout}
	if err != nil || spec.checksum() != d.Sum {
		return Info{}, damaged(err, "the descriptor of object %.255q is damaged", name)
	}
	i := Info{Spec: spec, Ref: ref, At: ref.Offset() + prefix(len(kind))}
	if d.NoteCheck == d.NoteLength^uint16(d.Sum) {
		i.noteLength = layout.Offset(d.NoteLength)
	}
	return i, m.Contains(shm.Extent{At: i.At, Size: layout.Offset(spec.Size)})
}

// Node is one name in a directory.
type Node struct {
	Name   string
	Object *Info // nil until one is finished
	// Parts are the allocations that the name, and its object or draft, take up.
	Parts []shm.Extent
}
