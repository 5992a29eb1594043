package specimen

import (
	"flag"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strings"
	"testing"
	"time"

	"github.com/waitq/waitq/internal/testproc"
)

const (
	tick = 10 * time.Millisecond
	// fuzzPatience is below the 10 s after which Go's fuzzer ends a worker without a word.
	fuzzPatience = 8 * time.Second
	mostMemory   = 32 << 20
)

// Watch fails the test if use panics, faults, hangs or allocates without measure. It counts
// ticks that it has seen, so time in which the process could not run is not held against use.
func Watch(t *testing.T, use func()) {
	patience := testproc.Patience
	if flag.Lookup("test.fuzzworker").Value.String() == "true" {
		patience = fuzzPatience
	}
	done, before := make(chan struct{}), allocated()
	go func() {
		defer close(done)
		defer func() {
			if cause := recover(); cause != nil {
				t.Errorf("panic: %v\n%s", cause, debug.Stack())
			}
		}()
		debug.SetPanicOnFault(true)
		use()
	}()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for range patience / tick {
		select {
		case <-ticker.C:
		case <-done:
			if used := allocated() - before; used > mostMemory {
				t.Errorf("it allocated %d bytes", used)
			}
			return
		}
	}
	stacks := make([]byte, 1<<16)
	t.Fatalf("it hangs\n%s", stacks[:runtime.Stack(stacks, true)])
}

// Watch is the function, and also says what damage led to a failure.
func (s *Specimen) Watch(t *testing.T, use func()) {
	defer func() {
		if t.Failed() {
			t.Logf("the damage:\n%s", strings.Join(s.changes, "\n"))
		}
	}()
	Watch(t, use)
}

func allocated() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}
