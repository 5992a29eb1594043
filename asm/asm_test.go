package asm_test

import (
	"math"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/asm"
)

func TestStoresWriteOnlyTheirWord(t *testing.T) {
	var narrow [3]atomic.Uint32
	asm.StoreRelease32(&narrow[1], math.MaxUint32-1)
	assert.Equal(t, []uint32{0, math.MaxUint32 - 1, 0}, []uint32{narrow[0].Load(), narrow[1].Load(), narrow[2].Load()})

	var wide [3]atomic.Uint64
	asm.StoreRelease64(&wide[1], math.MaxUint64-1)
	assert.Equal(t, []uint64{0, math.MaxUint64 - 1, 0}, []uint64{wide[0].Load(), wide[1].Load(), wide[2].Load()})
}

// Where the stores are inlined, the compiler must not drop one because a later one overwrites it: a
// peer may look, or this one die, between the two. A fault in the store between them stops the writer there.
func TestStoreIsMadeThoughALaterOneOverwritesIt(t *testing.T) {
	page, err := unix.Mmap(-1, 0, os.Getpagesize(), unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	require.NoError(t, err)
	defer func() { require.NoError(t, unix.Munmap(page)) }()
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	forbidden := unsafe.Pointer(&page[0])

	var narrow atomic.Uint32
	assert.Panics(t, func() { bracket32(&narrow, (*atomic.Uint32)(forbidden)) })
	assert.EqualValues(t, 1, narrow.Load())

	var wide atomic.Uint64
	assert.Panics(t, func() { bracket64(&wide, (*atomic.Uint64)(forbidden)) })
	assert.EqualValues(t, 1, wide.Load())
}

// The checks for nil come first, since one between the stores would itself hold the compiler.
//
//go:noinline
func bracket32(outer, inner *atomic.Uint32) {
	if outer != nil && inner != nil {
		asm.StoreRelease32(outer, 1)
		asm.StoreRelease32(inner, 1)
		asm.StoreRelease32(outer, 2)
	}
}

//go:noinline
func bracket64(outer, inner *atomic.Uint64) {
	if outer != nil && inner != nil {
		asm.StoreRelease64(outer, 1)
		asm.StoreRelease64(inner, 1)
		asm.StoreRelease64(outer, 2)
	}
}

// Each side stores its flag and loads the other's. Without a fence between the
// two, both stores can wait in their CPUs' buffers, and both sides load zero.
func TestFenceKeepsALoadBehindAStore(t *testing.T) {
	const rounds, stride, lockstep = 1 << 16, 16, 64
	var flags [2][]atomic.Uint32
	var saw [2][rounds]bool
	var progress [2]atomic.Int64
	for side := range flags {
		flags[side] = make([]atomic.Uint32, rounds*stride)
	}
	var both sync.WaitGroup
	for side := range flags {
		both.Go(func() {
			for i := range rounds {
				if i%lockstep == 0 {
					progress[side].Store(int64(i))
					for spins := 0; progress[1-side].Load() < int64(i) && spins < 1000; spins++ {
						asm.Pause()
					}
				}
				asm.StoreRelease32(&flags[side][i*stride], 1)
				asm.Fence()
				saw[side][i] = flags[1-side][i*stride].Load() != 0
			}
		})
	}
	both.Wait()
	for i := range rounds {
		if !saw[0][i] && !saw[1][i] {
			t.Fatalf("in round %d neither side saw the other's store", i)
		}
	}
}
