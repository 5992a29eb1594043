// Package door is where jobs wait outside a segment: in the kernel, for a lock on one byte of its file.
//
// That costs a waiter nothing however long the line is, serves it in order, and forgets one that is killed. A door
// gives order and nothing else, so one that cannot be had lets everybody through.
package door

import (
	"errors"
	"hash/fnv"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/shm"
)

// A door's byte is past all that the library locks: this bit, above a hash of the object's name, above one of the line's.
const first, hashBits = 1 << 62, 31

// Seats is in place of an object's name, for those that wait to join at all.
const Seats = ""

func hash(text string) int64 {
	h := fnv.New32a()
	_, _ = h.Write([]byte(text)) // it never fails
	return int64(h.Sum32() >> (32 - hashBits))
}

// Door is one process's handle on a door.
type Door struct {
	file *os.File
	at   int64
}

// Of returns the door for one of an object's lines, such as that of a key, in the segment at a path.
func Of(path, name, line string) *Door {
	file, _ := os.OpenFile(path, os.O_RDWR|unix.O_NONBLOCK|unix.O_NOCTTY, 0) // without it, every call succeeds
	return &Door{file, first | hash(name)<<hashBits | hash(line)}
}

func (d *Door) take(how int) error {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: d.at, Len: 1}
	return shm.Control(d.file, func(fd int) error { return unix.FcntlFlock(uintptr(fd), how, &lock) })
}

// Try takes the door, unless another has it.
func (d *Door) Try() bool { return !errors.Is(d.take(unix.F_OFD_SETLK), unix.EAGAIN) }

// Take waits for the door. Nothing can cancel that, but after Close it gives the door up as soon as it has it.
func (d *Door) Take() { _ = d.take(unix.F_OFD_SETLKW) }

// Close gives the door up. It may be repeated.
func (d *Door) Close() { _ = d.file.Close() }

// Lines is how many processes wait at each object's doors.
type Lines map[int64]int

// At returns how many wait for an object, or for [Seats].
func (l Lines) At(name string) int { return l[hash(name)] }

// Count reads the lines of a segment, as far as /proc/locks shows them.
func Count(f *shm.File) Lines {
	// Reading that list holds up every file lock on the host for a moment.
	var st unix.Stat_t
	if kind, err := f.Fcntl(unix.F_OFD_GETLK, unix.F_RDLCK, first, 0); err != nil || kind == unix.F_UNLCK ||
		shm.Control(f.Locks, func(fd int) error { return unix.Fstat(fd, &st) }) != nil {
		return nil
	}
	locks, _ := os.ReadFile("/proc/locks")
	lines, inode := Lines{}, ":"+strconv.FormatUint(st.Ino, 10)
	for line := range strings.Lines(string(locks)) {
		// 7: -> OFDLCK ADVISORY WRITE -1 MAJOR:MINOR:INODE START END
		if f := strings.Fields(line); len(f) == 9 && f[1] == "->" && strings.HasSuffix(f[6], inode) {
			if at, _ := strconv.ParseInt(f[7], 10, 64); at >= first {
				lines[(at-first)>>hashBits]++
			}
		}
	}
	return lines
}
