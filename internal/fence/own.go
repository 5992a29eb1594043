package fence

import (
	"sync"
	"sync/atomic"

	"github.com/waitq/waitq/internal/clock"
)

// This file does the same between the threads of one process. There membarrier asks each CPU what it is running, and passes over none.

// The commands for that, from Linux 4.14 on.
const privateExpedited, registerPrivate = 1 << 3, 1 << 4

var (
	registeringOwn sync.Once
	registeredOwn  atomic.Bool
)

// OwnReady says whether [Own] is quick. The first call sets about making it so.
func OwnReady() bool {
	registeringOwn.Do(func() { go func() { registeredOwn.Store(membarrier(registerPrivate)) }() })
	return registeredOwn.Load()
}

// Own is a fence on every thread of this process. If a sandbox has begun to refuse the call, it waits for their stores to [Settle].
func Own() {
	if !membarrier(privateExpedited) {
		clock.Sleep(Settle)
	}
}
