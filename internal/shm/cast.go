package shm

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
)

// This file holds the casts from an offset or from bytes. Each checks its bounds first.

// SizeOf returns the size of a T.
func SizeOf[T any]() layout.Offset { return layout.Offset(unsafe.Sizeof(*new(T))) }

// At returns the T that ref refers to.
func At[T any](m *Mapping, ref layout.Ref) (*T, error) {
	if err := m.reach(ref.Offset(), SizeOf[T](), forLink); err != nil {
		return nil, err
	}
	return (*T)(unsafe.Pointer(&m.mem[ref.Offset()])), nil
}

// Entry is At for the paths where speed counts. It returns nil where At would fail.
func (m *Mapping) Entry(ref layout.Ref) *layout.Entry {
	if at := ref.Offset(); at >= layout.HeapStart && at+layout.Line <= m.limit.Load() {
		return (*layout.Entry)(unsafe.Pointer(&m.mem[at]))
	}
	e, _ := At[layout.Entry](m, ref)
	return e
}

// Bytes returns a few bytes of the heap, for the library's own structures.
func (m *Mapping) Bytes(at, size layout.Offset) ([]byte, error) { return m.bytes(at, size, forLink) }

// Body is Bytes for an object's memory, which is refused while there are still addresses for everything else.
func (m *Mapping) Body(at, size layout.Offset) ([]byte, error) { return m.bytes(at, size, forObject) }

func (m *Mapping) bytes(at, size layout.Offset, keep margin) ([]byte, error) {
	if err := m.reach(at, size, keep); err != nil {
		return nil, err
	}
	return m.mem[at : at+size : at+size], nil
}

// The header's words that transactions change.
const (
	booksAt = layout.Offset(unsafe.Offsetof(layout.Header{}.Books))
	// HeapRevision is the offset of the revision that guards the heap and the directory.
	HeapRevision = booksAt + layout.Offset(unsafe.Offsetof(layout.Books{}.Revision))
)

// Word returns the 64-bit word at an offset, in the heap or in the header's books.
func Word[T ~uint64](m *Mapping, at layout.Offset) (*layout.Word64[T], error) {
	if at%8 != 0 {
		return nil, fault.Corruptf("a word at offset %d is not aligned", at)
	}
	if at < booksAt || at >= booksAt+SizeOf[layout.Books]() {
		if err := m.reach(at, 8, forLink); err != nil {
			return nil, err
		}
	}
	return (*layout.Word64[T])(unsafe.Pointer(&m.mem[at])), nil
}

// PlaceOf returns the offset of a word that a cast of m has led to.
func PlaceOf[T ~uint64](m *Mapping, w *layout.Word64[T]) layout.Offset {
	return layout.Offset(uintptr(unsafe.Pointer(w)) - uintptr(unsafe.Pointer(m.Header)))
}

// Node returns the node at a distance into a line. It inlines, and gives nil unless the line is mapped already.
func (m *Mapping) Node(ref layout.Ref, lane layout.Offset) *layout.Node {
	if at := ref.Offset(); at >= layout.HeapStart && at+layout.Line <= m.limit.Load() {
		return (*layout.Node)(unsafe.Add(unsafe.Pointer(m.Header), at+lane))
	}
	return nil
}

// ExitQueue is the offset of the one Head that is not in the heap.
const ExitQueue = layout.Offset(unsafe.Offsetof(layout.Header{}.ExitQueue))

// Head returns the queue head at an offset.
func (m *Mapping) Head(at layout.Offset) (*layout.Head, error) {
	if at == ExitQueue {
		return &m.Header.ExitQueue, nil
	}
	if at%8 != 0 {
		return nil, fault.Corruptf("a queue head at offset %d is not aligned", at)
	}
	if err := m.reach(at, SizeOf[layout.Head](), forLink); err != nil {
		return nil, err
	}
	return (*layout.Head)(unsafe.Pointer(&m.mem[at])), nil
}

// OffsetOf returns where h is, if it lies in the heap and is aligned.
func (m *Mapping) OffsetOf(h *layout.Head) (layout.Offset, bool) {
	at := layout.Offset(uintptr(unsafe.Pointer(h)) - uintptr(unsafe.Pointer(m.Header)))
	_, err := m.Head(at)
	return at, err == nil && at != ExitQueue
}

// As returns the T at the start of mem, which must be aligned for it.
func As[T any](mem []byte) *T {
	return (*T)(unsafe.Pointer(unsafe.SliceData(mem[:SizeOf[T]():len(mem)])))
}

// Scratch returns private memory that is aligned like an object's.
func Scratch(size int) []byte {
	mem := make([]byte, size+layout.Line)
	skip := int(-uintptr(unsafe.Pointer(&mem[0])) % layout.Line)
	return mem[skip : skip+size : skip+size]
}

// lowHalf is the offset of a 64-bit word's low half: 0 on a little-endian machine, else 4.
var lowHalf = binary.NativeEndian.Uint16([]byte{0, 4}) & 4

// FutexWord returns the half of an entry's state that the kernel compares.
func FutexWord(e *layout.Entry) *atomic.Uint32 {
	return (*atomic.Uint32)(unsafe.Add(unsafe.Pointer(&e.State), lowHalf))
}

func addressOf(mem []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(mem))) }

// pointerAt is only for addresses outside Go's heap.
func pointerAt(address uintptr) unsafe.Pointer { return unsafe.Add(nil, address) }

func bytesAt(address uintptr, size layout.Offset) []byte {
	return unsafe.Slice((*byte)(pointerAt(address)), size)
}
