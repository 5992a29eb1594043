package precedence

import (
	"time"

	"github.com/waitq/waitq/internal/sleep"
)

// Patience is how long a Try call waits to see where an item goes. With a wake
// that waits for a stopped peer, the call must still end within 50 ms.
const Patience = 10 * time.Millisecond

// Persist is for a Try call that has failed. A claimant may yet give up and leave the item, so
// the call must not report that there is none until that is so. It calls try while there is one.
func Persist(there, try func() bool) (got bool) {
	sleep.Poll(Patience, func() bool {
		if !there() {
			return true
		}
		got = try()
		return got
	})
	return got
}
