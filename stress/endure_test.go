package main

import (
	"fmt"
	"os"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

var hoard [][]byte

// leaky lasts, and leaks some of everything at each check-up that follows a death.
var leaky = []scenario{{name: "hoards", drains: true, procs: 2, goroutines: 1, survivors: 1, open: func(w *worker) (step, error) {
	if _, err := w.Queue("sealer"); err != nil {
		return nil, err
	}
	w.Release("sealer")
	_ = w.Delete("sealer") // the other worker may be doing the same
	var mourned atomic.Uint64
	w.atRest = func() error {
		if other := w.ledger.workers[1].peer.Load(); mourned.Swap(other) == other {
			return nil
		}
		hoard = append(hoard, make([]byte, 2*heapSlack))
		for range 2 * mappingsSlack {
			if _, err := unix.Mmap(-1, 0, os.Getpagesize(), unix.PROT_READ, unix.MAP_SHARED|unix.MAP_ANON); err != nil {
				return err
			}
		}
		for range 2 * threadsSlack {
			if _, err := unix.Dup(0); err != nil {
				return err
			}
			pinned := make(chan struct{})
			go func() { runtime.LockOSThread(); close(pinned); time.Sleep(time.Hour) }()
			<-pinned
		}
		_, err := w.Object("hoard", fmt.Sprint(len(hoard)), 2*lengthSlack, nil)
		return err
	}
	return func(*actor) error { time.Sleep(100 * time.Microsecond); return nil }, nil
}}}

func TestEveryKindOfGrowthIsReported(t *testing.T) {
	useScenarios(t, leaky)
	code, output := stress(t, "-kills=4", "-stall=1s")
	require.Equal(t, exitViolation, code, output)
	for _, name := range []string{"length", "allocated", "objects", "descriptors", "threads", "goroutines", "mappings", "heap"} {
		require.Regexp(t, `growth: (survivor0\.)?`+name+` was \d+ and is \d+`, output)
	}
}
