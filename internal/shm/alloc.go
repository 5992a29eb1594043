package shm

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
)

const (
	// InitialSize is the size of a new file.
	InitialSize layout.Offset = 128 << 10
	// Headroom is what objects leave free, so that a full segment still admits some peers and waiters.
	Headroom layout.Offset = 32 << 10

	growthStep layout.Offset = 64 << 10
	// A signal undoes a whole fallocate on tmpfs, so a long one might never finish.
	growthPiece layout.Offset = 1 << 20
)

// Request describes an allocation.
type Request struct {
	Size     layout.Offset
	Spare    layout.Offset // must still be free afterwards; who leaves some also leaves more addresses
	Progress func()        // if not nil, called now and then while the file grows
}

// Allocator gives memory to the structures that are linked by one compare-and-swap.
type Allocator interface {
	// Lay calls link with size zeroed bytes, which that must make reachable or else fail.
	Lay(size layout.Offset, link func(layout.Ref) error) error
}

// Lay takes the memory from the top of the heap.
func (m *Mapping) Lay(size layout.Offset, link func(layout.Ref) error) error {
	ref, err := m.Alloc(Request{Size: size})
	if err != nil {
		return err
	}
	return link(ref)
}

// Alloc returns zeroed memory, aligned to a line, from the top of the heap.
func (m *Mapping) Alloc(r Request) (layout.Ref, error) {
	size, keep := r.Size.RoundUp(layout.Line), forWaiter
	if r.Spare > 0 {
		keep = forObject
	}
	for {
		top, err := m.Room(size + r.Spare)
		if err != nil {
			return 0, err
		}
		// Neither the file nor the mapping shrinks, so both are asked before either grows.
		if err := m.afford(Extent{top, size}, 0, keep); err != nil {
			return 0, err
		}
		if err := m.grow(top+size+r.Spare, r.Progress); err != nil {
			return 0, err
		}
		if err := m.reach(top, size, keep); err != nil {
			return 0, err
		}
		if m.Header.Top.CompareAndSwap(top, top+size) {
			killpoint.At("alloc/taken")
			return top.Ref(), nil
		}
	}
}

// Room returns the top of the heap, if the size limit leaves room for size bytes above it.
func (m *Mapping) Room(size layout.Offset) (layout.Offset, error) {
	top := m.Header.Top.Load()
	if top < layout.HeapStart || top%layout.Line != 0 || top > min(m.Header.Size.Load(), m.MaxSize()) {
		return 0, fault.Corruptf("the heap ends at offset %d", top)
	}
	if free := m.MaxSize() - top; size > free {
		return 0, fault.NoSpacef("%d bytes are needed, and its limit of %d leaves %d", size, m.MaxSize(), free)
	}
	return top, nil
}

// Fits returns the error that allocating size bytes now would be bound to give, if any.
func (m *Mapping) Fits(size layout.Offset) error {
	top, err := m.Room(size)
	if err != nil {
		return err
	}
	return m.file.fits(min(m.Header.Size.Load(), top+size), top+size)
}

// Unused returns how much more real memory the segment could have now, and how much it could ever have. It asks the kernel.
func (m *Mapping) Unused() (unused, limit layout.Offset, err error) {
	file, err := stat(m.file.data)
	if err != nil {
		return 0, 0, err
	}
	limit = m.MaxSize()
	unused = limit - min(limit, layout.Offset(file.Blocks)*512)
	if system, err := statfs(m.file.data); err == nil && system.Blocks != 0 { // a memfd has no file system to fill
		block := layout.Offset(system.Bsize)
		unused, limit = min(unused, layout.Offset(system.Bavail)*block), min(limit, layout.Offset(system.Blocks)*block)
	}
	return unused, limit, nil
}

// FitsWithCopy returns an ErrNoSpace unless this process has addresses for a new object, and for a Scratch as large.
func (m *Mapping) FitsWithCopy(size layout.Offset) error {
	// A rival that has just taken the last of the segment may have done so for this very object.
	top := min(m.Header.Top.Load(), m.MaxSize()-min(size, m.MaxSize()))
	return m.afford(Extent{top, size}, size, forObject)
}

// grow gives the file real pages up to end. Racing peers reserve the same pages, which is harmless.
func (m *Mapping) grow(end layout.Offset, progress func()) error {
	size := m.Header.Size.Load()
	if end <= size {
		return nil
	}
	end = min(end.RoundUp(growthStep), m.MaxSize())
	if err := m.file.fits(size, end); err != nil {
		return err
	}
	for size < end {
		next := min(size+growthPiece, end)
		if err := reserve(m.file.data, size, next); err != nil {
			return err
		}
		killpoint.At("alloc/reserved")
		m.Header.Size.Raise(next)
		killpoint.At("alloc/grown")
		if size = next; progress != nil {
			progress()
		}
	}
	return nil
}

// fits refuses a long growth that is bound to fail, so that it does not fill the file system first.
func (f *File) fits(from, to layout.Offset) error {
	if to-from <= growthPiece {
		return nil
	}
	st, err := statfs(f.data)
	if err != nil {
		return nil
	}
	free := layout.Offset(st.Bfree) * layout.Offset(st.Bsize)
	if st.Blocks == 0 { // a memfd, which only the machine limits
		var info unix.Sysinfo_t
		if unix.Sysinfo(&info) != nil {
			return nil
		}
		free = layout.Offset(info.Totalram+info.Totalswap) * layout.Offset(info.Unit)
	}
	if to-from > free {
		return fault.NoSpacef("%d more bytes are needed, and the file system has %d", to-from, free)
	}
	return nil
}

func reserve(f *os.File, from, to layout.Offset) error {
	err := Control(f, func(fd int) error { return unix.Fallocate(fd, 0, int64(from), int64(to-from)) })
	if err != nil {
		return fmt.Errorf("growing to %d bytes: %w", to, spaceError(err))
	}
	return nil
}

// spaceError makes the kernel's ways of saying "full" match ErrNoSpace.
func spaceError(err error) error {
	for _, full := range []error{unix.ENOSPC, unix.EFBIG, unix.EDQUOT, unix.ENOMEM} {
		if errors.Is(err, full) {
			return fault.NoSpacef("%w", err)
		}
	}
	return err
}

// Extent is a range of the file.
type Extent struct{ At, Size layout.Offset }

// End returns the offset after the last byte.
func (e Extent) End() layout.Offset { return e.At + e.Size }

// Has says whether an offset is in e.
func (e Extent) Has(at layout.Offset) bool { return at >= e.At && at < e.End() }
