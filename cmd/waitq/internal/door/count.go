package door

import (
	"errors"
	"math/rand/v2"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/shm"
)

// While a process waits at a door it locks a byte of its own, its place, so that it can be counted. The kernel
// lists waiters only in /proc/locks, which skips and repeats entries when any other lock on the host changes.
const (
	placeBits  = 30
	firstPlace = shm.OutsideBytes - 1<<(hashBits+placeBits)
)

func placesOf(name string) int64 { return firstPlace + hash(name)<<placeBits }

// takePlace locks one of an object's places. It gives up on a crowded range, and the process then goes uncounted.
func takePlace(fd int, places int64) (place int64) {
	for range 8 {
		place = places + rand.Int64N(1<<placeBits)
		if !errors.Is(fcntl(fd, unix.F_OFD_SETLK, unix.F_WRLCK, place, 1), unix.EAGAIN) {
			break
		}
	}
	return place
}

// Lines is how many processes wait at each object's doors.
type Lines map[int64]int

// At returns how many wait for an object, or for [Seats].
func (l Lines) At(name string) int { return l[hash(name)] }

// Count reads the lines of a segment. A process that waits throughout is counted once.
func Count(f *shm.File) Lines {
	lines := Lines{}
	_ = shm.Control(f.Locks, func(fd int) error { lines.add(fd, firstPlace, shm.OutsideBytes); return nil })
	return lines
}

// add counts the places that are taken in a range. The kernel names any one lock there, so both sides of it remain.
func (l Lines) add(fd int, start, end int64) {
	for start < end {
		lock := unix.Flock_t{Type: unix.F_RDLCK, Start: start, Len: end - start}
		if unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &lock) != nil || lock.Type == unix.F_UNLCK {
			return
		}
		if lock.Len == 1 { // any other is not a job's
			l[(lock.Start-firstPlace)>>placeBits]++
		}
		l.add(fd, start, lock.Start)
		if lock.Len == 0 { // it reaches to the end of the file
			return
		}
		start = lock.Start + lock.Len
	}
}
