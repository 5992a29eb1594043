// Package fence lets a peer that releases something often leave out the fence after its store, which is
// a third of the cost of taking and releasing. The rare peer that depends on that fence has the kernel supply it:
//
//	holder                     waiter
//	store "free" (no fence)    say that it waits
//	look for waiters           membarrier: a fence on every CPU that runs a holder
//	                           look for "free"
//
// If the holder's fence falls after its store, the waiter finds "free". If
// it falls before, it is also before the holder's look, which finds the waiter.
//
// But membarrier only saves time. A sandbox may refuse it, and Linux passes over a CPU that was idle when the
// holder registered, or on which one of its threads has since ended. So the waiter looks once more, after
// [Settle]. A holder that missed it had made its store by the time that it spoke, and a CPU keeps no store
// to itself for long. Every later release finds the waiter, so one look is enough.
package fence

import (
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/backstop"
	"github.com/waitq/waitq/internal/layout"
)

const (
	// Often is how many releases keep their fence. Registering holds a thread
	// for milliseconds, which a short-lived process should be spared.
	Often = 10_000

	// Settle is thousands of times as long as a store takes to leave its CPU. Any interrupt also sends it.
	Settle = 5 * time.Millisecond

	// The commands of membarrier, from Linux 4.16 on.
	globalExpedited = 1 << 1
	register        = 1 << 2
)

func membarrier(command uintptr) bool {
	_, _, errno := unix.Syscall(unix.SYS_MEMBARRIER, command, 0, 0)
	return errno == 0
}

var (
	registering sync.Once
	registered  atomic.Bool
)

// Notice is the shared flag that tells waiters that some peer's releases are light.
type Notice = layout.Word32[layout.Flag]

// Light says whether one handle's releases may go without the fence.
type Light struct {
	on     atomic.Bool
	fenced int
}

// On says whether they may.
func (l *Light) On() bool { return l.on.Load() }

// Count comes before a release with a fence, while the caller still excludes the handle's other callers.
// A Close can break that exclusion, and by then the count no longer matters, so the race detector is not shown it.
//
//go:norace
func (l *Light) Count(notice *Notice) {
	if l.fenced++; l.fenced >= Often && !l.On() {
		l.turnOn(notice)
	}
}

// turnOn leaves only the registering to a goroutine. The notice is in an object, which may be released once the call returns.
func (l *Light) turnOn(notice *Notice) {
	if !backstop.On(backstop.Light) {
		return
	}
	registering.Do(func() { go func() { registered.Store(membarrier(register)) }() })
	if registered.Load() {
		// A waiter that missed the notice had said that it waits before, so no light release misses that.
		notice.Store(layout.Yes)
		l.on.Store(true)
	}
}

// Heavy is the waiter's half. It says whether the waiter must look again after Settle.
func Heavy(notice *Notice) (again bool) {
	if notice.Load() == layout.No {
		return false
	}
	membarrier(globalExpedited)
	return backstop.On(backstop.SecondLook)
}
