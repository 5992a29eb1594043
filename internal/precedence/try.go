package precedence

import (
	"runtime"
	"time"

	"github.com/waitq/waitq/internal/clock"
)

// Patience is how long a Try call waits to see where an item goes. With a wake
// that waits for a stopped peer, the call must still end within 50 ms.
const Patience = 10 * time.Millisecond

// Persist is for a Try call that has failed. A claimant may yet give up and leave the item, so
// the call must not report that there is none until that is so. It calls try while there is one.
func Persist(there, try func() bool) bool {
	var deadline clock.Time
	for tries := 0; there(); tries++ {
		switch now := clock.Now(); {
		case tries == 0:
			deadline = now.Add(Patience)
		case now >= deadline:
			return try()
		case tries < 64:
			runtime.Gosched()
		default:
			clock.Sleep(100 * time.Microsecond) // that peer needs a CPU, and does not know to wake this one
		}
		if try() {
			return true
		}
	}
	return false
}
