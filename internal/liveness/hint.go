package liveness

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/layout"
)

// The flags of a robust futex word.
const (
	futexWaiters   = 1 << 31
	futexOwnerDied = 1 << 30
)

// Pulse is what a Life says about the peer in its slot.
type Pulse int

// The pulses.
const (
	Silent  Pulse = iota // the peer was refused a robust list, so only polling finds its death
	Beating              // its watcher's thread is there, running or stopped
	Failing              // the kernel has ended that thread
)

// Read returns the pulse in one lane of a Life.
func Read(life *layout.Life, lane int) Pulse {
	switch word := life[lane].Word.Load(); {
	case word&futexOwnerDied != 0:
		return Failing
	case word == 0:
		return Silent
	}
	return Beating
}

// RobustList is the kernel's struct robust_list_head, with the list behind it. The kernel
// finds each futex word at a fixed distance from its node.
//
// It has a shared page to itself. process_mrelease and the OOM reaper take
// a killed process's private memory away, often before the kernel has read the list.
type RobustList struct {
	first    uintptr
	distance uintptr
	pending  uintptr
	nodes    [layout.Lanes]uintptr

	previous uintptr // the thread's own list, which the C library sets in a cgo program
}

const robustHeadSize = 3 * unsafe.Sizeof(uintptr(0))

// Arm has the kernel, when the calling thread dies, flag every word of life and wake one sleeper
// on each, and one on alarm. If the kernel refuses, life is left Silent and Arm returns nil.
// The caller must stay locked to its thread until Disarm.
func Arm(life *layout.Life, alarm *atomic.Uint32) *RobustList {
	l, word := register(life, alarm), uint32(0)
	if l != nil {
		word = uint32(unix.Gettid()) | futexWaiters
	}
	for i := range life {
		life[i].Word.Store(word)
	}
	return l
}

func register(life *layout.Life, alarm *atomic.Uint32) *RobustList {
	page, err := unix.MmapPtr(-1, 0, nil, unsafe.Sizeof(RobustList{}), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil
	}
	l, head := (*RobustList)(page), uintptr(page)
	l.first = head
	for i := range l.nodes {
		l.nodes[i], l.first = l.first, uintptr(unsafe.Pointer(&l.nodes[i]))
	}
	l.distance = uintptr(unsafe.Pointer(life)) - uintptr(unsafe.Pointer(&l.nodes))
	// For a pending operation on a zero word, the kernel wakes one sleeper and changes nothing.
	l.pending = uintptr(unsafe.Pointer(alarm)) - l.distance

	var size uintptr
	_, _, _ = unix.RawSyscall(unix.SYS_GET_ROBUST_LIST, 0, uintptr(unsafe.Pointer(&l.previous)), uintptr(unsafe.Pointer(&size)))
	if _, _, errno := unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, head, robustHeadSize, 0); errno != 0 {
		l.free()
		return nil
	}
	return l
}

// Resign gives the hint of a death for a peer whose process goes on.
func Resign(life *layout.Life) {
	for i := range life {
		life[i].Word.Or(futexOwnerDied)
	}
}

// Disarm gives the thread its own list back. It does nothing for a nil list.
func (l *RobustList) Disarm() {
	if l != nil {
		_, _, _ = unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, l.previous, robustHeadSize, 0) // Arm's call was allowed
		l.free()
	}
}

func (l *RobustList) free() { _ = unix.MunmapPtr(unsafe.Pointer(l), unsafe.Sizeof(*l)) } // fails only for a bad range
