// Package door is where jobs wait outside a segment: in the kernel, for a lock on one byte of its file.
//
// That wakes nobody before their turn, serves the line in order, and forgets one that is killed. A door
// gives order and nothing else, so one that cannot be had lets everybody through.
package door

import (
	"errors"
	"hash/fnv"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/shm"
)

// Each object has a range of bytes, found by a hash of its name. Those that have left the segment to
// wait have read locks on the first, to show that they still use the object. The rest are its lines' doors.
const hashBits = 31

// Seats is in place of an object's name, for those that wait to join at all.
const Seats = ""

func hash(text string) int64 {
	h := fnv.New32a()
	_, _ = h.Write([]byte(text)) // it never fails
	return int64(h.Sum32() >> (32 - hashBits))
}

func rangeOf(name string) int64 { return shm.OutsideBytes + hash(name)<<hashBits }

// Door is one process's handle on a door.
type Door struct {
	// File is a description of the segment that is the door's alone. Without one, every call succeeds.
	File *os.File

	first, at, places int64
	closed            atomic.Bool
}

// Of returns the door for one of an object's lines, such as that of a key. It takes over the file.
func Of(file *os.File, name, line string) *Door {
	return &Door{File: file, first: rangeOf(name), at: rangeOf(name) + max(hash(line), 1), places: placesOf(name)}
}

func fcntl(fd, how int, kind int16, start, length int64) error {
	return unix.FcntlFlock(uintptr(fd), how, &unix.Flock_t{Type: kind, Start: start, Len: length})
}

// Try takes the door, unless another has it.
func (d *Door) Try() bool {
	err := shm.Control(d.File, func(fd int) error { return fcntl(fd, unix.F_OFD_SETLK, unix.F_WRLCK, d.at, 1) })
	return !errors.Is(err, unix.EAGAIN)
}

// Attend comes before the process leaves the segment. Until Close, the segment and the object count as in use.
func (d *Door) Attend() {
	_ = shm.Control(d.File, func(fd int) error { return fcntl(fd, unix.F_OFD_SETLK, unix.F_RDLCK, d.first, 1) })
}

// Take waits for the door. Nothing can cancel that, but after Close it gives the door up as soon as it has it.
func (d *Door) Take() {
	_ = shm.Control(d.File, func(fd int) error {
		// Close sets closed before it unlocks, so a lock that it misses is followed by a look that sees it.
		var err error
		place := takePlace(fd, d.places)
		if !d.closed.Load() {
			err = fcntl(fd, unix.F_OFD_SETLKW, unix.F_WRLCK, d.at, 1)
		}
		if d.closed.Load() {
			return unlock(fd)
		}
		_ = fcntl(fd, unix.F_OFD_SETLK, unix.F_UNLCK, place, 1) // at worst it is counted until Close
		return err
	})
}

// Close gives the door up. It may be repeated.
func (d *Door) Close() {
	d.closed.Store(true)
	_ = shm.Control(d.File, unlock)
	_ = d.File.Close()
}

// Closing is not enough, since a Take that still waits keeps the descriptor open, and a keeper may then copy it.
func unlock(fd int) error { return fcntl(fd, unix.F_OFD_SETLK, unix.F_UNLCK, 0, 0) }

// Attended says whether a process has left a segment to wait for an object.
func Attended(f *shm.File, name string) bool {
	kind, err := f.Fcntl(unix.F_OFD_GETLK, unix.F_WRLCK, rangeOf(name), 1)
	return err == nil && kind != unix.F_UNLCK
}
