package shm

import (
	"os"
	"runtime/debug"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/layout"
)

// Page is the unit in which memory goes back to the system.
var Page = layout.Offset(os.Getpagesize())

// Punch gives whole pages back to the system. A file system that cannot do so keeps them.
func (m *Mapping) Punch(e Extent) {
	_ = Control(m.file.data, func(fd int) error {
		return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(e.At), int64(e.Size))
	})
}

// Back gives real pages to a range that may have holes, so that touching it cannot be a SIGBUS. progress may be nil.
func (m *Mapping) Back(e Extent, progress func()) error {
	for at := e.At; at < e.End(); at += growthPiece {
		if err := reserve(m.file.data, at, min(at+growthPiece, e.End())); err != nil {
			return err
		}
		if progress != nil {
			progress()
		}
	}
	return nil
}

// FillHoles gives real pages to a file that a copy has left sparse, but for the holes that it is meant to have, which are in order.
func (m *Mapping) FillHoles(holes []Extent) error {
	st, err := stat(m.file.data)
	size := m.Header.Size.Load()
	wanted := size
	for _, hole := range holes {
		wanted -= hole.Size
	}
	if err != nil || layout.Offset(st.Blocks)*512 >= wanted {
		return err
	}
	var at layout.Offset
	for _, hole := range append(holes, Extent{At: size}) {
		if err := m.Back(Extent{at, max(hole.At, at) - at}, nil); err != nil {
			return err
		}
		at = hole.End()
	}
	return nil
}

// Guard calls look, which may stray into memory that has just been freed. If that is
// a hole and the file system is full, the kernel sends SIGBUS; Guard then returns true.
func Guard(look func()) (faulted bool) {
	was, finished := debug.SetPanicOnFault(true), false
	defer func() {
		if debug.SetPanicOnFault(was); !finished {
			faulted = isFault(recover())
		}
	}()
	look()
	finished = true
	return false
}

// isFault passes on any other panic.
func isFault(cause any) bool {
	_, faulted := cause.(interface{ Addr() uintptr })
	if !faulted && cause != nil {
		panic(cause)
	}
	return faulted
}
