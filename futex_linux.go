package waitq

import (
	"context"
	"math"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/asm"
	"github.com/waitq/waitq/internal/arena"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/futex"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/sleep"
)

// Forever is the timeout that never expires.
const Forever = time.Duration(math.MaxInt64)

// FutexWait is the bare system call: it sleeps for at most d if word holds old. It returns nil when
// woken, when the word differs, or for no reason, and [context.DeadlineExceeded] when d has passed.
// It holds a thread, cannot be cancelled, and knows nothing of deaths or of [Segment.Close].
func FutexWait(word *atomic.Uint32, old uint32, d time.Duration) error {
	if word.Load() != old {
		return nil
	}
	if d <= 0 {
		return context.DeadlineExceeded
	}
	switch errno := futex.Wait(word, old, futex.Any, clock.Now().Add(d)); errno {
	case 0, unix.EAGAIN, unix.EINTR:
		return nil
	case unix.ETIMEDOUT:
		return context.DeadlineExceeded
	default:
		return os.NewSyscallError("futex", errno)
	}
}

// FutexWake is the bare system call: it wakes at most n of the threads, in any
// process, that sleep on word, and returns how many. It panics if n is negative.
func FutexWake(word *atomic.Uint32, n int) (int, error) {
	if n < 0 {
		panic("waitq: FutexWake with a negative count")
	}
	if n == 0 { // the kernel would wake one
		return 0, nil
	}
	woken, errno := futex.TryWake(word, min(n, futex.All))
	if errno != 0 {
		return 0, os.NewSyscallError("futex", errno)
	}
	return woken, nil
}

// Each entry is a futex word. The rest of this file is how that is armed, slept on and woken.

// arm comes before each test of the condition. It is the waiter's half of the handshake:
//
//	waiter                      waker ([Queue.wake])
//	W1  link and arm the entry  K1  make the condition true
//	W2  fence                   K2  fence
//	W3  test the condition      K3  look for armed entries, and [mark] their words
//	W4  sleep, unless marked    K4  FUTEX_WAKE those that had lain down
//
// Either W3 sees K1, or K3 sees W1. A wake-up that has come is Held until the test is over.
func arm(w *sleep.Sleeper, head *layout.Head) {
	old := w.Update(func(s layout.State) layout.State {
		if s.Owed() > 1 {
			s |= layout.Picked // more than can be counted, so passing them on must reach everyone
		}
		if s&layout.Woken != 0 {
			s |= layout.Held
		}
		return s &^ (layout.Woken | layout.Spent | layout.Poked)
	})
	if old&(layout.Woken|layout.Spent) != 0 {
		killpoint.At("entry/rearmed")
		head.Rewind.Put(layout.Yes)
	}
	asm.Fence() // W2
}

// consume records that a test of the condition has used the wake-up that came before it.
func consume(w *sleep.Sleeper) {
	w.Update(func(s layout.State) layout.State {
		if s&layout.Woken == 0 {
			s &^= layout.Picked
		}
		return s &^ layout.Held
	})
}

// schedule is W4. It returns when one of waiters is roused, or the wait must end. It first stays awake
// for up to spin. head is the first waiter's queue, or nil for a ticket holder.
func schedule(b sleep.Bound, pace *sleep.Pace, spin time.Duration, head *layout.Head, waiters ...*sleep.Sleeper) {
	mustRise := func() bool { return sleep.MustRise(b, waiters...) }
	if mustRise() || pace.Spin(b, spin, mustRise) {
		return
	}
	if w := waiters[0]; len(waiters) > 1 || !w.OnThread(b.Ctx, func() { sleepOnWord(b, w, head) }) {
		sleep.Park(b, waiters...)
	}
}

// sleepOnWord sleeps in the kernel. Lying down and marking swap the same word, so whichever comes
// second sees the other. A mark that comes later still changes the word that the kernel compares.
func sleepOnWord(b sleep.Bound, w *sleep.Sleeper, head *layout.Head) {
	word := shm.FutexWord(w.Entry.Entry)
	for {
		bed, broadcast := layout.OnWord, uint32(0)
		if head != nil && futex.HasWaitAny() {
			// Broadcast is read first, so a waker that sees this bed changes it after this reading.
			bed, broadcast = layout.OnBroadcast, head.Broadcast.Load()
		}
		state := w.LieDown(bed)
		if sleep.MustRise(b, w) {
			return
		}
		killpoint.At("wait/asleep")
		if bed == layout.OnWord {
			_ = futex.Wait(word, uint32(state), futex.Any, b.Deadline) // the loop looks at what changed
		} else {
			futex.WaitAny([]futex.Target{futex.On(word, uint32(state)), futex.On(&head.Broadcast, broadcast)}, b.Deadline)
		}
	}
}

// mark is K3 for one entry. If that is armed, it gets wakeUp, and r will make the call of K4.
func mark(e arena.Entry, traits layout.Traits, wakeUp layout.State, r *sleep.Rousal) bool {
	for state := e.State.Load(); state.Armed(traits); state = e.State.Load() {
		if e.State.CompareAndSwap(state, state|wakeUp) {
			killpoint.At("wake/chosen")
			r.Add(e, state)
			return true
		}
	}
	return false
}
