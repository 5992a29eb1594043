package apitest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/shmsync"
)

// savedSealedSegment returns the bytes of a sealed segment in use: free runs with and without a hole, temporary objects, and keys.
func savedSealedSegment(t testing.TB) []byte {
	path := testproc.SegmentPath(t)
	lasting, temporary := open(t, path, waitq.WithMaxSize(64<<20)), open(t, path, waitq.Temporary())
	defer lasting.Close()
	defer temporary.Close()
	for i, seg := range []*waitq.Segment{lasting, temporary} {
		table, err := shmsync.OpenLockTable(seg, "keys")
		require.NoError(t, err)
		require.True(t, table.TryLock(fmt.Sprint("written ", i)) && table.TryRLock("read"))
		for j, size := range []int{1, 100, 200_000, 300, 5000, 64} {
			require.NoError(t, errorOf(seg.Object("blob", fmt.Sprint(i, j), size, nil)))
		}
	}
	for _, name := range []string{"0 0", "0 2", "0 4"} {
		lasting.Release(name)
		require.NoError(t, lasting.Delete(name))
	}
	require.NoError(t, queue(t, temporary, "jobs").NewEntry().Add(t.Context()))
	return edited(readFile(t, path), func(*layout.Header) {})
}

// exerciseEnding makes every kind of call that frees memory.
func exerciseEnding(t *testing.T, seg *waitq.Segment) {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Millisecond)
	defer cancel()
	if table, err := shmsync.OpenLockTable(seg, "keys"); tolerate(t, err) {
		for _, key := range []string{"read", "written 0", "written 1", "new"} {
			if tolerate(t, table.Lock(ctx, key)) && table.OwnerDied(key) {
				table.MarkConsistent(key)
			}
			table.TryRLock(key + " too")
		}
	}
	for i, size := range []int{1, 150_000, 4000} {
		if name := fmt.Sprint("new ", i); tolerate(t, errorOf(seg.Object("blob", name, size, nil))) {
			seg.Release(name)
		}
	}
	tolerate(t, seg.Check())
	for _, o := range seg.Objects() {
		if err := seg.Delete(o.Name); !errors.Is(err, waitq.ErrInUse) {
			tolerate(t, err)
		}
	}
}

// FuzzDamagedSealedSegment is FuzzDamagedSegment for the heap, the openings and the keys.
func FuzzDamagedSealedSegment(f *testing.F) {
	saved := savedSealedSegment(f)
	// An empty table's roots are most of the lines, and say little.
	var used []int
	for i, at := range usedLines(saved) {
		if line := saved[at : at+layout.Line]; i%64 == 0 || bytes.Count(line, []byte{0}) != layout.Line/2 {
			used = append(used, at)
		}
	}
	random := rand.NewChaCha8([32]byte{1})
	for i := range scaled(200) {
		patches := make([]byte, patchSize*(i%4))
		_, _ = random.Read(patches) // it never fails
		f.Add(patches, i%8 < 6)
	}
	f.Fuzz(func(t *testing.T, patches []byte, whileOpen bool) {
		patches = patches[:min(len(patches), 32*patchSize)]
		path, before := testproc.SegmentPath(t), allocated()
		watchdog := time.AfterFunc(testproc.Patience, func() { panic(fmt.Sprintf("%s hangs", t.Name())) })
		defer watchdog.Stop()
		require.NoError(t, os.WriteFile(path, saved, 0o600))
		var peers []*waitq.Segment
		if whileOpen { // which is past the checks of Open
			peers = append(peers, open(t, path), open(t, path, waitq.Temporary()))
			require.NoError(t, errorOf(shmsync.OpenLockTable(peers[0], "keys")))
			queue(t, peers[1], "temporary")
		}
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		require.NoError(t, err)
		defer file.Close()
		applyPatches(patches, used, len(saved), func(at int, data []byte) { require.NoError(t, errorOf(file.WriteAt(data, int64(at)))) })
		if late, err := waitq.Open(path, waitq.WithSpin(0)); tolerate(t, err) {
			peers = append(peers, late)
		}
		for _, seg := range peers {
			exerciseEnding(t, seg)
			require.NoError(t, seg.Close())
		}
		require.Less(t, allocated()-before, uint64(32<<20))
	})
}
