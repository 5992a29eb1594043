package testproc

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// InBubble starts test in a testing/synctest bubble, and returns a function that waits for its end.
// One of the bubble's goroutines stays in the kernel, as a peer's watcher does, so Go's timers never fire there.
func InBubble(t *testing.T, test func(*testing.T)) (wait func()) {
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		synctest.Test(t, func(t *testing.T) {
			var pipe [2]int
			require.NoError(t, unix.Pipe2(pipe[:], unix.O_CLOEXEC))
			defer unix.Close(pipe[1])
			go func() {
				defer unix.Close(pipe[0])
				_, _ = unix.Read(pipe[0], make([]byte, 1))
			}()
			test(t)
		})
	}()
	return func() {
		t.Helper()
		select {
		case <-ended:
		case <-time.After(Patience):
			require.FailNow(t, "the bubble hangs")
		}
	}
}
