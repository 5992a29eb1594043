package recipes

import (
	"context"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/shmsync"
)

func openLocks(seg *waitq.Segment) (*shmsync.LockTable, error) {
	return shmsync.OpenLockTable(seg, "files")
}

// update runs change while no other process or goroutine holds key.
func update(ctx context.Context, locks *shmsync.LockTable, key string, repair, change func() error) error {
	if err := locks.Lock(ctx, key); err != nil {
		return err
	}
	defer locks.Unlock(key)

	if locks.OwnerDied(key) { // an earlier holder was killed, perhaps halfway through its change
		if err := repair(); err != nil {
			return err // OwnerDied stays true, so the next holder tries again
		}
		locks.MarkConsistent(key)
	}
	return change()
}
