package shmsync_test

import (
	"context"
	"fmt"

	"github.com/waitq/waitq/shmsync"
)

func ExampleLockTable() {
	s, other := twoPeers()
	defer s.Close()
	ctx := context.Background()
	mine, theirs := must(shmsync.OpenLockTable(s, "files")), must(shmsync.OpenLockTable(other, "files"))

	check(theirs.Lock(ctx, "/srv/a.db"))
	fmt.Println("the same key is free:", mine.TryLock("/srv/a.db"))
	fmt.Println("another key is free:", mine.TryLock("/srv/b.db"))
	mine.Unlock("/srv/b.db")

	// The other peer goes while it holds its key. A kill would have the same effect.
	check(other.Close())
	check(mine.Lock(ctx, "/srv/a.db"))
	defer mine.Unlock("/srv/a.db")
	if mine.OwnerDied("/srv/a.db") {
		fmt.Println("repairing /srv/a.db")
		mine.MarkConsistent("/srv/a.db")
	}
	// Output:
	// the same key is free: false
	// another key is free: true
	// repairing /srv/a.db
}
