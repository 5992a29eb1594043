package testproc

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/fence"
)

// Unheard acts out a release whose store stays in its CPU while a waiter announces itself, and which
// membarrier then passes over. It calls begin, waits for announced, and calls store a little later.
//
// No CPU keeps a store for as long as [fence.Settle]. Unheard returns false if this one was
// held up for that long, in which case the waiter owes nothing and the caller must wake it.
func Unheard(t testing.TB, begin func(), announced func() bool, store func()) (inTime bool) {
	t.Helper()
	start := time.Now()
	before := start
	begin()
	for now := time.Now(); !announced(); now = time.Now() {
		if before = now; now.Sub(start) > Patience {
			require.FailNow(t, "the waiter never announced itself")
		}
	}
	time.Sleep(fence.Settle / 5)
	store()
	return time.Since(before) < fence.Settle
}
