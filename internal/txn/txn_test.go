package txn

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
)

type fixture struct {
	*testing.T
	mem   *shm.Mapping
	books *layout.Books
}

func newFixture(t *testing.T) fixture {
	f, err := shm.Anonymous(shm.Settings{MaxSize: 16 << 20})
	require.NoError(t, err)
	t.Cleanup(f.Close)
	m, err := f.Map()
	require.NoError(t, err)
	t.Cleanup(m.Unmap)
	return fixture{t, m, &m.Header.Books}
}

func (f fixture) alloc(size layout.Offset) layout.Ref {
	ref, err := f.mem.Alloc(shm.Request{Size: size})
	require.NoError(f, err)
	return ref
}

func (f fixture) writer(slot int) *Writer {
	ref := f.alloc(shm.SizeOf[layout.Desk]())
	desk, err := shm.At[layout.Desk](f.mem, ref)
	require.NoError(f, err)
	f.mem.Header.Lives[slot].Desk().Store(uint32(ref))
	w := NewWriter(f.mem, func() error { return nil })
	require.NoError(f, w.Use(&desk.Log, layout.Revision(slot+1)))
	return w
}

func (f fixture) run(w *Writer, body func(*Tx)) { require.NoError(f, w.Run(&f.books.Revision, body)) }

// stall leaves a change as a writer does that stops straight after its commit.
func (f fixture) stall(w *Writer, cell *layout.Cell, value uint32) (resume func()) {
	before, old := f.books.Revision.Load(), cell.Load()
	f.run(w, func(t *Tx) { t.Set(cell, value) })
	cell.Store(old)
	f.books.Revision.Store(before + layout.NextRevision | w.author)
	w.log.Domain.Store(shm.HeapRevision)
	return w.tx.writeOut
}

func TestTransfersKeepTheirSum(t *testing.T) {
	f := newFixture(t)
	accounts := f.books.Users[:8]
	sum := func(t *Tx) (sum uint32) {
		for i := range accounts {
			sum += t.Get(&accounts[i])
		}
		return sum
	}
	var all sync.WaitGroup
	for slot := range 4 {
		w, random := f.writer(slot), rand.New(rand.NewPCG(1, uint64(slot)))
		all.Go(func() {
			for range 20_000 {
				from, to := &accounts[random.IntN(8)], &accounts[random.IntN(8)]
				var seen uint32
				assert.NoError(t, w.Run(&f.books.Revision, func(t *Tx) {
					t.Set(from, t.Get(from)-7)
					t.Set(to, t.Get(to)+7)
					t.Set(&f.books.Warm, t.Get(&f.books.Warm)+1)
				}))
				assert.NoError(t, View(f.mem, &f.books.Revision, func(t *Tx) { seen = sum(t) }))
				assert.Zero(t, seen)
			}
		})
	}
	all.Wait()
	assert.EqualValues(t, 80_000, uint32(f.books.Warm.Load()))
}

func TestStoppedWriterIsHelpedAndItsLateWriteFails(t *testing.T) {
	f := newFixture(t)
	stopped, other, cell := f.writer(0), f.writer(1), &f.books.Warm
	f.run(other, func(t *Tx) { t.Set(cell, 1) })
	resume := f.stall(stopped, cell, 2)

	var seen uint32
	require.NoError(t, View(f.mem, &f.books.Revision, func(t *Tx) { seen = t.Get(cell) }))
	assert.EqualValues(t, 2, seen, "an observer reads through the log")
	assert.EqualValues(t, 1, uint32(cell.Load()), "and writes nothing")

	f.run(other, func(t *Tx) { seen = t.Get(cell); t.Set(cell, 1) })
	assert.EqualValues(t, 2, seen)
	resume()
	assert.EqualValues(t, 1, uint32(cell.Load()), "the value has come back, but not its stamp")
}

func TestFailureChangesNothing(t *testing.T) {
	f := newFixture(t)
	w := f.writer(0)
	err := w.Run(&f.books.Revision, func(t *Tx) { t.Set(&f.books.Warm, 1); At[layout.Node](t, 1) })
	assert.ErrorIs(t, err, fault.ErrCorrupt)
	assert.Zero(t, f.books.Warm.Load())

	f.stall(w, &f.books.Warm, 1)
	w.log.Count.Store(1000)
	assert.ErrorIs(t, f.writer(1).Run(&f.books.Revision, func(*Tx) {}), fault.ErrCorrupt)
}

func TestTreeAgreesWithASortedList(t *testing.T) {
	for seed, tags := range []uint32{1, 3, 1 << 31} {
		f, random := newFixture(t), rand.New(rand.NewPCG(2, uint64(seed)))
		w, tree, first := f.writer(0), Tree{Root: &f.books.Annexes}, f.alloc(200*layout.Line)
		in := map[layout.Ref]Key{}
		for range 3000 {
			ref, tag := first+layout.Ref(random.IntN(200)), random.Uint32N(tags)
			if k, there := in[ref]; there {
				f.run(w, func(t *Tx) { tree.Remove(t, k) })
				delete(in, ref)
			} else {
				in[ref] = KeyOf(tag, ref)
				f.run(w, func(t *Tx) { t.PrepareNode(At[layout.Node](t, ref), 0); tree.Insert(t, in[ref]) })
			}
			probe := KeyOf(tag, first+layout.Ref(random.IntN(200)))
			sorted := slices.Sorted(maps.Values(in))
			var ceiling, floor Key
			var tagged, walked, each []Key
			for _, k := range sorted {
				if k <= probe {
					floor = k
				}
				if k >= probe && ceiling == 0 {
					ceiling = k
				}
				if k.Tag() == tag {
					tagged = append(tagged, k)
				}
			}
			f.run(w, func(tx *Tx) {
				require.Equal(t, []Key{ceiling, floor}, []Key{tree.Ceiling(tx, probe), tree.Floor(tx, probe)})
				require.Equal(t, ceiling == probe, tree.Has(tx, probe))
				if trail := tree.Follow(tx, tag); trail.End != nil {
					require.Equal(t, len(tagged), trail.Found)
				}
				tree.Each(tx, tag, func(ref layout.Ref) bool { each = append(each, KeyOf(tag, ref)); return true })
				tree.Walk(tx, func(k Key) { walked = append(walked, k) })
			})
			require.Equal(t, tagged, slices.Sorted(slices.Values(each)))
			require.Equal(t, sorted, slices.Sorted(slices.Values(walked)))
		}
	}
}

func TestCircleEndsEverySearch(t *testing.T) {
	f := newFixture(t)
	w, tree, ref := f.writer(0), Tree{Root: &f.books.Annexes}, f.alloc(layout.Line)
	f.run(w, func(t *Tx) {
		n := At[layout.Node](t, ref)
		tree.Insert(t, KeyOf(5, ref))
		t.Set(&n.Links[0], uint32(ref))
		t.Set(&n.Links[1], uint32(ref))
	})
	for name, search := range map[string]func(*Tx){
		"insert":  func(t *Tx) { tree.Insert(t, KeyOf(5, ref+1)) },
		"remove":  func(t *Tx) { tree.Remove(t, KeyOf(5, ref)) },
		"ceiling": func(t *Tx) { tree.Ceiling(t, 1) },
		"each":    func(t *Tx) { tree.Each(t, 5, func(layout.Ref) bool { return true }) },
		"walk":    func(t *Tx) { tree.Walk(t, func(Key) {}) },
	} {
		assert.ErrorIs(t, w.Run(&f.books.Revision, search), fault.ErrCorrupt, name)
	}
}
