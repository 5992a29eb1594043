// Package fuse has a process kill itself in the middle of its work, and says where that was.
//
// A kill from outside nearly always finds its victim asleep, and leaves no trace of where. So the victim has a kernel
// timer interrupt a working thread every few microseconds. At one of these shots the signal's handler notes the thread's
// stack and sends the process SIGKILL. The handler never returns, so the thread dies at the very instruction that was noted.
package fuse

import (
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Plan says how a process is to die.
type Plan struct {
	First, Period time.Duration // of the shots

	// The first Fresh shots kill only at an instruction of the library where nobody has died yet, so that
	// spinning loops do not get all the kills. The first Aimed kill only in the library. Any later one kills.
	Fresh, Aimed uint32

	Last uint32 // bits that the victim sets in the word that it gave to [Fuse.Hold], as it dies
}

// A Fuse lies in memory that a victim shares with its killer. The zero value is not set.
type Fuse struct {
	plan Plan
	set  atomic.Bool

	// The rest are the handler's.
	shots atomic.Uint32
	fired atomic.Bool
	depth atomic.Uint32 // written after stack
	stack [32]place
}

// Set dooms the process that holds f.
func (f *Fuse) Set(p Plan) {
	f.plan = p
	f.set.Store(true)
}

// IsSet says whether the process that holds f is doomed.
func (f *Fuse) IsSet() bool { return f.set.Load() }

// held is this process's fuse.
var held struct {
	fuse  *Fuse
	atlas *Atlas
	word  *atomic.Uint32
	pid   uintptr

	mu      sync.Mutex
	threads []int // that have a timer
}

// Hold makes f this process's fuse.
func (f *Fuse) Hold(atlas *Atlas, word *atomic.Uint32) {
	held.fuse, held.atlas, held.word = f, atlas, word
}

// Light starts shooting at the calling thread, unless that has begun. The fuse must be held and set.
func (f *Fuse) Light() error {
	thread := unix.Gettid()
	held.mu.Lock()
	defer held.mu.Unlock()
	if slices.Contains(held.threads, thread) {
		return nil
	}
	if held.threads = append(held.threads, thread); len(held.threads) == 1 {
		held.pid = uintptr(os.Getpid())
		if err := installHandler(); err != nil {
			return err
		}
	}
	return startTimer(thread, f.plan)
}

// sigevent is the kernel's.
type sigevent struct {
	_                      uint64
	signal, notify, thread int32
	_                      [44]byte
}

const notifyThread = 4 // SIGEV_THREAD_ID

func startTimer(thread int, p Plan) error {
	var id int32
	event := sigevent{signal: int32(shot), notify: notifyThread, thread: int32(thread)}
	_, _, errno := unix.RawSyscall(unix.SYS_TIMER_CREATE, unix.CLOCK_MONOTONIC, uintptr(unsafe.Pointer(&event)), uintptr(unsafe.Pointer(&id)))
	if errno == unix.EINVAL { // the goroutine has moved, and the thread has ended
		return nil
	} else if errno != 0 {
		return os.NewSyscallError("timer_create", errno)
	}
	times := unix.ItimerSpec{Value: unix.NsecToTimespec(max(int64(p.First), 1)), Interval: unix.NsecToTimespec(int64(p.Period))}
	if _, _, errno := unix.RawSyscall6(unix.SYS_TIMER_SETTIME, uintptr(id), 0, uintptr(unsafe.Pointer(&times)), 0, 0, 0); errno != 0 {
		return os.NewSyscallError("timer_settime", errno)
	}
	return nil
}
