package shm

import (
	"runtime"
	"sync/atomic"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
)

// Mapping is one view of a segment, in which growth moves nothing. Touching it past the end of the file would
// be a SIGBUS, and its end may not be mapped yet, so all access goes through the casts. Those give
// ErrCorrupt for what is outside the heap, and ErrNoSpace for what this process has no addresses for.
//
// It is unmapped when it becomes unreachable, and pointers into it do not keep it reachable.
type Mapping struct {
	Header *layout.Header

	mem     []byte
	limit   layout.Word64[layout.Offset] // all below this is mapped, and within the file
	file    *File
	region  *region
	cleanup runtime.Cleanup

	// region.mu guards these, and the raising of limit.
	length   layout.Offset // the file is known to reach this far
	detached bool
}

// mappings counts those that the process has made.
var mappings atomic.Int64

// Map maps the file.
func (f *File) Map() (*Mapping, error) {
	// Surveying the address space slows a short process, and pays only where peers come and go. Most processes have one.
	const ofOnePeer = 2
	if _, limited := addressLimit(); mappings.Add(1) <= ofOnePeer && !limited {
		if m, err := f.mapIn(new(planner)); err == nil {
			return m, nil
		}
	}
	return f.mapIn(addresses())
}

func (f *File) mapIn(plan *planner) (*Mapping, error) {
	r, err := newRegion(f, plan)
	if err != nil {
		return nil, err
	}
	m := &Mapping{Header: As[layout.Header](r.mem), mem: r.mem, file: f, region: r, length: layout.HeapStart}
	m.limit.Store(layout.HeapStart)
	m.cleanup = runtime.AddCleanup(m, (*region).unmap, r)
	return m, nil
}

// LeaveRoomFor makes m refuse what twin would then have no addresses to reach. It comes before any use of m.
func (m *Mapping) LeaveRoomFor(twin *Mapping) { m.region.twin = twin.region }

// Unmap ends the mapping at once. Nothing may use it afterwards.
func (m *Mapping) Unmap() {
	m.cleanup.Stop()
	m.region.unmap()
}

// Detach puts private zero pages in the place of all that a cast may have returned, and gives the other
// addresses back. Calls that are still running do not fault, and no longer write what other peers see.
func (m *Mapping) Detach() error {
	m.region.mu.Lock()
	defer m.region.mu.Unlock()
	m.detached = true
	m.region.truncate(m.length.RoundUp(granule))
	return m.region.blank()
}

// MaxSize returns the size past which the segment cannot grow.
func (m *Mapping) MaxSize() layout.Offset { return m.file.maxSize }

// reach returns nil if size bytes at an offset are safe to touch.
func (m *Mapping) reach(at, size layout.Offset, keep margin) error {
	if end := at + size; at >= layout.HeapStart && end > at && end <= m.limit.Load() {
		return nil
	}
	return m.reachSlow(Extent{at, size}, keep)
}

func (m *Mapping) reachSlow(e Extent, keep margin) error {
	r := m.region
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := m.inHeap(e); err != nil || r.has(e) {
		return err
	}
	if m.detached {
		return fault.ErrClosed
	}
	defer m.raiseLimit()
	return r.cover(e, keep)
}

// afford returns the error, if any, that this process's addresses have for new memory at e,
// and for private bytes of Go's heap besides. It maps nothing.
func (m *Mapping) afford(e Extent, private layout.Offset, keep margin) error {
	m.region.mu.Lock()
	defer m.region.mu.Unlock()
	return m.region.afford(e, private, keep)
}

// Contains returns an ErrCorrupt unless e lies in the heap. It maps nothing.
func (m *Mapping) Contains(e Extent) error {
	m.region.mu.Lock()
	defer m.region.mu.Unlock()
	return m.inHeap(e)
}

// inHeap needs region.mu.
func (m *Mapping) inHeap(e Extent) error {
	if end := e.End(); e.At >= layout.HeapStart && end > e.At && (end <= m.length || end <= m.remeasure()) {
		return nil
	}
	return fault.Corruptf("%d bytes at offset %d lie outside the heap", e.Size, e.At)
}

// remeasure raises length after growth. It asks the kernel, because the header may be damaged. It needs region.mu.
func (m *Mapping) remeasure() layout.Offset {
	if st, err := stat(m.file.data); err == nil && !m.detached {
		m.length = max(m.length, min(layout.Offset(st.Size), m.file.maxSize))
		m.raiseLimit()
	}
	return m.length
}

func (m *Mapping) raiseLimit() { m.limit.Raise(min(m.length, m.region.mapped)) }

// CheckSize verifies that the file is as long as its header says.
func (m *Mapping) CheckSize() error {
	// The file grows before Size does, so Size is read first.
	size := m.Header.Size.Load()
	if size > m.MaxSize() || size < InitialSize {
		return fault.Corruptf("the header gives a size of %d bytes", size)
	}
	m.region.mu.Lock()
	length := m.remeasure()
	m.region.mu.Unlock()
	if length < size {
		return fault.Corruptf("the file is cut short at %d of %d bytes", length, size)
	}
	_, err := m.Room(0)
	return err
}
