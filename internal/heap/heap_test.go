package heap

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

type fixture struct {
	*testing.T
	*Heap
	file *shm.File
}

func newFixture(t *testing.T) fixture {
	f, err := shm.Anonymous(shm.Settings{MaxSize: 256 << 20})
	require.NoError(t, err)
	t.Cleanup(f.Close)
	m, err := f.Map()
	require.NoError(t, err)
	t.Cleanup(m.Unmap)
	h := New(m, layout.NewPeerID(1, 0), func() error { return nil }, new(sync.RWMutex))
	require.NoError(t, h.Furnish())
	return fixture{t, h, f}
}

// take does not touch the memory, apart from what the heap does.
func (f fixture) take(size layout.Offset) (shm.Extent, []byte) {
	at, mem, err := f.Hands[0].Take(shm.Request{Size: size})
	require.NoError(f, err)
	require.NoError(f, f.Update(func(t *txn.Tx) { f.Hands[0].Hold(t, shm.Extent{}) }))
	return shm.Extent{At: at, Size: layout.Offset(len(mem))}, mem
}

func (f fixture) runs() (all []Run) {
	require.NoError(f, f.Update(func(t *txn.Tx) { Walk(t, func(Run) {}) }))
	require.NoError(f, Each(f.Mem, func(r Run) { all = append(all, r) }))
	return all
}

func (f fixture) realBytes() layout.Offset {
	var st unix.Stat_t
	require.NoError(f, unix.Fstat(int(f.file.Locks.Fd()), &st))
	return layout.Offset(st.Blocks) * 512
}

func TestChurnNeverOverlapsAndAccountsForEveryPage(t *testing.T) {
	for seed, largest := range []int{4, 9, 14} {
		f, random := newFixture(t), rand.New(rand.NewPCG(3, uint64(seed)))
		start := f.Mem.Header.Top.Load()
		type piece struct {
			shm.Extent
			mem []byte
		}
		var live []piece
		for step := range 1500 {
			if len(live) == 0 || random.IntN(100) < 80-60*(step/250%2) {
				e, mem := f.take(1 + layout.Offset(random.IntN(layout.Line<<random.IntN(largest+1))))
				require.Equal(t, len(mem), bytes.Count(mem, []byte{0}), "it is zeroed")
				copy(mem, bytes.Repeat([]byte{byte(e.At/layout.Line) | 1}, len(mem)))
				live = append(live, piece{e, mem})
			} else {
				i := random.IntN(len(live))
				p := live[i]
				require.Equal(t, len(p.mem), bytes.Count(p.mem, []byte{byte(p.At/layout.Line) | 1}), "it is whole")
				require.NoError(t, f.Hands[0].Recover(p.Extent, step%50 == 0))
				live = slices.Delete(live, i, i+1)
			}
			var accounted, holes, doubtful, warm, end layout.Offset
			for _, r := range f.runs() {
				require.Greater(t, r.At, end, "runs are merged")
				accounted, holes, warm, end = accounted+r.Size, holes+r.Hole().Size, warm+r.warm().Size, r.End()
				if r.holeEnd%shm.Page != 0 {
					doubtful += shm.Page
				}
			}
			for _, p := range live {
				accounted += p.Size
			}
			require.Equal(t, f.Mem.Header.Top.Load()-start, accounted)
			require.Equal(t, warm, sizeOf(uint32(f.Mem.Header.Books.Warm.Load())))
			require.LessOrEqual(t, warm, warmLimit)
			require.InDelta(t, int64(f.Mem.Header.Size.Load()-holes), int64(f.realBytes()), float64(doubtful), "step %d", step)
		}
	}
}

func TestFreeRunAtTheTopIsExtended(t *testing.T) {
	f := newFixture(t)
	small, _ := f.take(1 << 20)
	require.NoError(t, f.Hands[0].Recover(small, false))
	large, _ := f.take(2 << 20)
	assert.Equal(t, small.At, large.At)
	assert.Equal(t, large.End(), f.Mem.Header.Top.Load())
}

func TestRefusalTakesNothing(t *testing.T) {
	f := newFixture(t)
	e, _ := f.take(1 << 20)
	require.NoError(t, f.Hands[0].Recover(e, false))
	runs, top := f.runs(), f.Mem.Header.Top.Load()
	_, _, err := f.Hands[0].Take(shm.Request{Size: f.Mem.MaxSize() - layout.Line})
	assert.ErrorIs(t, err, fault.ErrNoSpace)
	assert.Equal(t, runs, f.runs())
	assert.Equal(t, top, f.Mem.Header.Top.Load())
}

func TestFreeingTwiceIsDamage(t *testing.T) {
	f := newFixture(t)
	e, _ := f.take(1024)
	require.NoError(t, f.Hands[0].Recover(e, false))
	assert.ErrorIs(t, f.Hands[0].Recover(shm.Extent{At: e.At + 512, Size: 64}, false), fault.ErrCorrupt)
}
