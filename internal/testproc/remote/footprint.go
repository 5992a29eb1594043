package remote

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/directory"
	"github.com/waitq/waitq/internal/heap"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
)

// warmPages is the free memory that the heap may leave real. How much it does depends on the order of the last frees.
const warmPages = 128 << 10

// footprint is what a segment takes, in bytes.
type footprint struct{ file, real, allocated int64 }

// RequireNoGrowth requires each round to leave no object in the segment at path, and the last
// to leave it no larger than the first did. It only observes, so the peers must tidy up unasked.
func RequireNoGrowth(t *testing.T, path string, rounds int, round func(i int)) {
	t.Helper()
	file, err := shm.Observe(path)
	require.NoError(t, err)
	defer file.Close()
	mem, err := file.Map()
	require.NoError(t, err)
	measure := func() footprint {
		var st unix.Stat_t
		require.NoError(t, unix.Stat(path, &st))
		f := footprint{st.Size, st.Blocks * 512, int64(mem.Header.Top.Load())}
		require.NoError(t, heap.Each(mem, func(r heap.Run) { f.allocated -= int64(r.Size) }))
		return f
	}
	var first, last footprint
	for i := range rounds {
		round(i)
		testproc.Eventually(t, "every object is freed", func() bool {
			objects, err := directory.Objects(mem)
			require.NoError(t, err)
			return len(objects) == 0
		})
		for steady := i > 0; !steady; steady = measure() == first { // memory goes after its name, and a high mark would hide a leak
			first = measure()
			time.Sleep(10 * time.Millisecond)
		}
	}
	defer func() { t.Logf("after the first round %+v, after the last %+v", first, last) }()
	testproc.Eventually(t, "the memory goes back", func() bool {
		last = measure()
		return last.allocated <= first.allocated && last.real <= first.real+warmPages
	})
	assert.LessOrEqual(t, last.file, first.file)
}
