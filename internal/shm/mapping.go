package shm

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
)

// Mapping is one view of a segment. It reserves addresses for the segment's largest size, so
// growth moves nothing; touching them past the end of the file would be a SIGBUS.
//
// It is unmapped when it becomes unreachable, and pointers into it do not keep it reachable.
type Mapping struct {
	Header *layout.Header

	mem     []byte
	limit   layout.Word64[layout.Offset] // the file is known to reach this far
	file    *File
	cleanup runtime.Cleanup

	mu       sync.Mutex // orders raising limit and Detach
	detached bool
}

// Map maps the file.
func (f *File) Map() (*Mapping, error) {
	prot := unix.PROT_READ | unix.PROT_WRITE
	if f.readOnly {
		prot = unix.PROT_READ
	}
	m := &Mapping{file: f}
	err := Control(f.data, func(fd int) error {
		p, err := unix.MmapPtr(fd, 0, nil, uintptr(f.maxSize), prot, unix.MAP_SHARED)
		if err == nil {
			m.mem = bytesAt(p, f.maxSize)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("mapping %d bytes: %w", f.maxSize, spaceError(err))
	}
	m.Header = As[layout.Header](m.mem)
	m.limit.Store(layout.HeapStart)
	m.cleanup = runtime.AddCleanup(m, unmap, m.mem)
	return m, nil
}

func unmap(mem []byte) { _ = unix.MunmapPtr(pointerTo(mem), uintptr(len(mem))) } // fails only for a bad range

// Unmap ends the mapping at once. Nothing may use it afterwards.
func (m *Mapping) Unmap() {
	m.cleanup.Stop()
	unmap(m.mem)
}

// Detach puts private zero pages in the segment's place. Calls that are
// still running do not fault, and no longer write what other peers see.
func (m *Mapping) Detach() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.detached = true
	replace := func(mem []byte, prot int) error {
		if len(mem) == 0 {
			return nil
		}
		_, err := unix.MmapPtr(-1, 0, pointerTo(mem), uintptr(len(mem)), prot,
			unix.MAP_FIXED|unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
		return os.NewSyscallError("mmap", err)
	}
	// Only the part in use is writable, because strict overcommit charges for that.
	used := min(m.limit.Load().RoundUp(layout.Offset(os.Getpagesize())), layout.Offset(len(m.mem)))
	return errors.Join(replace(m.mem[:used], unix.PROT_READ|unix.PROT_WRITE), replace(m.mem[used:], unix.PROT_NONE))
}

// MaxSize returns the size past which the segment cannot grow.
func (m *Mapping) MaxSize() layout.Offset { return m.file.maxSize }

// inHeap returns nil if size bytes at an offset are safe to touch.
func (m *Mapping) inHeap(at, size layout.Offset) error {
	end := at + size
	if at >= layout.HeapStart && end > at && (end <= m.limit.Load() || end <= m.remeasure()) {
		return nil
	}
	return fault.Corruptf("%d bytes at offset %d lie outside the heap", size, at)
}

// remeasure raises limit after growth. It asks the kernel, because the header may be damaged.
func (m *Mapping) remeasure() layout.Offset {
	m.mu.Lock()
	defer m.mu.Unlock()
	if st, err := stat(m.file.data); err == nil && !m.detached {
		m.limit.Raise(min(layout.Offset(st.Size), m.file.maxSize))
	}
	return m.limit.Load()
}

// CheckSize verifies that the file is as long as its header says.
func (m *Mapping) CheckSize() error {
	// The file grows before Size does, so Size is read first.
	size := m.Header.Size.Load()
	if size > m.MaxSize() || size < InitialSize {
		return fault.Corruptf("the header gives a size of %d bytes", size)
	}
	if length := m.remeasure(); length < size {
		return fault.Corruptf("the file is cut short at %d of %d bytes", length, size)
	}
	_, err := m.Room(0)
	return err
}

// FillHoles gives real pages to a file that a copy has left sparse.
func (m *Mapping) FillHoles() error {
	st, err := stat(m.file.data)
	size := m.Header.Size.Load()
	if err != nil || layout.Offset(st.Blocks)*512 >= size {
		return err
	}
	for at := layout.Offset(0); at < size && err == nil; at += growthPiece {
		err = reserve(m.file.data, at, min(at+growthPiece, size))
	}
	return err
}
