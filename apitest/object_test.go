package apitest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/testproc"
)

func varError[T any](seg *waitq.Segment, name string) error {
	_, err := waitq.Var[T](seg, name)
	return err
}

func fill(b byte) func([]byte) {
	return func(mem []byte) { copy(mem, bytes.Repeat([]byte{b}, len(mem))) }
}

type holding[T any] struct {
	N     int
	Inner [2]struct{ Culprit T }
}

type ownMutex sync.Mutex

func TestVarRefusesWhatMeansNothingElsewhere(t *testing.T) {
	seg := anonymous(t)
	for i, refused := range []func(*waitq.Segment, string) error{
		varError[holding[*int]], varError[holding[[]byte]], varError[holding[string]], varError[holding[map[int]int]],
		varError[holding[chan int]], varError[holding[func()]], varError[holding[error]], varError[holding[unsafe.Pointer]],
		varError[holding[sync.Mutex]], varError[holding[sync.RWMutex]], varError[holding[sync.WaitGroup]],
		varError[holding[sync.Once]], varError[holding[ownMutex]], varError[holding[struct{ sync.Mutex }]],
		varError[holding[atomic.Pointer[int]]], varError[holding[atomic.Value]], varError[holding[time.Time]],
		varError[holding[waitq.Queue]],
	} {
		err := refused(seg, "v")
		assert.ErrorIs(t, err, fs.ErrInvalid, "case %d", i)
		assert.ErrorContains(t, err, ".Inner[0].Culprit", "case %d", i)
		assert.ErrorContains(t, err, `"v"`, "case %d", i)
	}
	assert.ErrorIs(t, varError[string](seg, "v"), fs.ErrInvalid)
	assert.Empty(t, seg.Objects())
}

func TestVarLayouts(t *testing.T) {
	type original struct {
		A uint32
		B [2]int64
	}
	seg := anonymous(t)
	v := variable[original](t, seg, "v")
	assert.Zero(t, *v)
	assert.Same(t, v, variable[original](t, seg, "v"))

	for name, c := range map[string]struct {
		open func(*waitq.Segment, string) error
		want error
	}{
		"other names, nesting and atomics": {varError[struct {
			X atomic.Uint32
			Y struct{ P, Q atomic.Int64 }
		}], nil},
		"named scalars": {varError[struct {
			A fs.FileMode
			B [2]time.Duration
		}], nil},
		"another sign": {varError[struct {
			A int32
			B [2]int64
		}], waitq.ErrMismatch},
		"floats": {varError[struct {
			A uint32
			B [2]float64
		}], waitq.ErrMismatch},
		"another order": {varError[struct {
			B [2]int64
			A uint32
		}], waitq.ErrMismatch},
		"a field in the padding": {varError[struct {
			A, C uint32
			B    [2]int64
		}], waitq.ErrMismatch},
		"another size": {varError[[4]int64], waitq.ErrMismatch},
	} {
		assert.ErrorIs(t, c.open(seg, "v"), c.want, name)
	}

	variable[waitq.Head](t, seg, "head")
	assert.ErrorIs(t, varError[[16]uint64](seg, "head"), waitq.ErrMismatch)
	variable[struct{}](t, seg, "empty")
	assert.ErrorIs(t, varError[byte](seg, "empty"), waitq.ErrMismatch)
}

func TestObjects(t *testing.T) {
	path := testproc.SegmentPath(t)
	seg, other := open(t, path), open(t, path)
	_, err := seg.Lookup("blob", "b")
	assert.ErrorIs(t, err, fs.ErrNotExist)

	mem, err := seg.Object("blob", "b", 100, func(mem []byte) {
		assert.Equal(t, make([]byte, 100), mem)
		assert.Zero(t, uintptr(unsafe.Pointer(&mem[0]))%64)
		fill(7)(mem)
	})
	require.NoError(t, err)
	assert.Equal(t, 100, cap(mem), "append must not write into a neighbour")
	again, err := other.Object("blob", "b", 100, func([]byte) { t.Error("init ran for an object that exists") })
	require.NoError(t, err)
	assert.Equal(t, bytes.Repeat([]byte{7}, 100), again)

	// Growth moves nothing.
	big, err := other.Object("blob", "a", 8<<20, nil)
	require.NoError(t, err)
	big[len(big)-1], mem[0] = 9, 8
	found, err := seg.Lookup("blob", "a")
	require.NoError(t, err)
	assert.EqualValues(t, 9, found[len(found)-1])
	assert.EqualValues(t, 8, again[0])
	found, err = seg.Lookup("blob", "b")
	require.NoError(t, err)
	assert.Same(t, &mem[0], &found[0])

	queue(t, seg, "q")
	variable[int64](t, seg, "v")
	assert.Equal(t, []waitq.ObjectInfo{
		{Name: "a", Kind: "blob", Size: 8 << 20}, {Name: "b", Kind: "blob", Size: 100},
		{Name: "q", Kind: "queue", Size: 128}, {Name: "v", Kind: "var", Size: 8},
	}, other.Objects())

	for _, mismatch := range []error{
		errorOf(seg.Object("blob", "b", 101, nil)), errorOf(seg.Object("other", "b", 100, nil)),
		errorOf(seg.Lookup("other", "b")), errorOf(seg.Queue("b")), varError[[100]byte](seg, "b"),
	} {
		assert.ErrorIs(t, mismatch, waitq.ErrMismatch)
		assert.ErrorContains(t, mismatch, `object "b"`)
		assert.ErrorContains(t, mismatch, path)
	}
	assert.NoError(t, seg.Check())
}

func errorOf[T any](_ T, err error) error { return err }

func TestObjectNamesAndSizes(t *testing.T) {
	seg := anonymous(t)
	longest := strings.Repeat("n", 255)
	for i, name := range []string{"a", "A", "a/b", "a\x00", "\x00", "\xff\xfe", "名前", " ", longest} {
		mem, err := seg.Object(name, name, i+1, nil)
		require.NoError(t, err, "%q", name)
		assert.Zero(t, uintptr(unsafe.Pointer(&mem[0]))%64)
		assert.Contains(t, seg.Objects(), waitq.ObjectInfo{Name: name, Kind: name, Size: i + 1})
	}
	for _, bad := range []string{"", longest + "n"} {
		assert.ErrorIs(t, errorOf(seg.Object("kind", bad, 1, nil)), fs.ErrInvalid)
		assert.ErrorIs(t, errorOf(seg.Object(bad, "name", 1, nil)), fs.ErrInvalid)
		assert.ErrorIs(t, errorOf(seg.Lookup("kind", bad)), fs.ErrInvalid)
		assert.ErrorIs(t, errorOf(seg.Queue(bad)), fs.ErrInvalid)
		assert.ErrorIs(t, varError[int](seg, bad), fs.ErrInvalid)
	}
	for size, want := range map[int]error{
		0: fs.ErrInvalid, -1: fs.ErrInvalid, math.MinInt: fs.ErrInvalid,
		1 << 30: waitq.ErrNoSpace, 1 << 40: waitq.ErrNoSpace, math.MaxInt: waitq.ErrNoSpace,
	} {
		assert.ErrorIs(t, errorOf(seg.Object("kind", "name", size, nil)), want, size)
		assert.ErrorIs(t, errorOf(seg.Object("kind", "name", size, func([]byte) { t.Error("init ran for", size) })), want, size)
	}
	assert.NoError(t, errorOf(seg.Object("kind", "name", 1, nil)), "a failure does not take the name")
	assert.NoError(t, seg.Check())
}

func TestPanicInInitCreatesNothing(t *testing.T) {
	seg := anonymous(t)
	assert.Panics(t, func() { _, _ = seg.Object("blob", "b", 8, func(mem []byte) { mem[0] = 1; panic("boom") }) })
	assert.Empty(t, seg.Objects())
	mem, err := seg.Object("blob", "b", 8, nil)
	require.NoError(t, err)
	assert.Zero(t, mem[0])
}

func TestBind(t *testing.T) {
	type twoQueues struct {
		Flag   byte
		First  waitq.Head
		Second waitq.Head
	}
	w := newWorld(t, peers)
	other := w.agent().local.seg
	mine, theirs := variable[twoQueues](t, w.seg, "two"), variable[twoQueues](t, other, "two")
	bind := func(seg *waitq.Segment, h *waitq.Head) *waitq.Queue {
		q, err := seg.Bind(h)
		require.NoError(t, err)
		return q
	}
	ch, _ := notify(t, bind(other, &theirs.Second))
	assert.Zero(t, bind(w.seg, &mine.First).Wake())
	assert.Equal(t, 1, bind(w.seg, &mine.Second).Wake())
	receive(t, ch)

	for _, h := range []*waitq.Head{nil, new(waitq.Head), &theirs.First, variable[waitq.Head](t, anonymous(t), "h")} {
		assert.ErrorIs(t, errorOf(w.seg.Bind(h)), fs.ErrInvalid)
	}
	assert.NoError(t, w.seg.Err())
}

const blobSize = 1 << 20

// doCreate offers its own content for a blob and, if N is set, stalls in init. It leaves what it got in Tests[ID].
var doCreate = newAction("create", func(ctx context.Context, s *site, a args) error {
	mem, err := s.seg.Object("blob", fmt.Sprint("blob ", a.Key), blobSize, func(mem []byte) {
		if fill(byte(a.ID + 1))(mem); a.N != 0 {
			s.stall(ctx)
		}
	})
	if err != nil {
		return err
	}
	if bytes.Count(mem, mem[:1]) != blobSize {
		return errors.New("the object is a mixture")
	}
	s.Tests[a.ID].Store(int64(mem[0]))
	return nil
})

func TestRacingCreatorsShareOneObjectAndItsSpace(t *testing.T) {
	everywhere(t, func(t *testing.T, w *world) {
		agents, least := w.agents(8), layout.SizeLimit
		for round := range uint64(5) {
			before := headerOf(w.seg).Top.Load()
			var calls []*call
			for i, p := range agents {
				calls = append(calls, p.stallIn(doCreate, args{ID: i, N: 1, Key: round}))
			}
			for _, c := range calls {
				c.cancel()
			}
			allReturn(nil, calls...)
			for i := range agents {
				require.NotZero(t, w.Tests[i].Load())
				require.Equal(t, w.Tests[0].Load(), w.Tests[i].Load())
			}
			least = min(least, headerOf(w.seg).Top.Load()-before)
		}
		// A creator that a busy machine keeps off the CPU counts as stopped, and costs one more copy.
		assert.Less(t, least, layout.Offset(blobSize+4096))
	})
}

func TestCreatorThatStopsOrDiesHoldsUpNobody(t *testing.T) {
	w := newWorld(t, processes)
	stopped, killed, rival := w.agent(), w.agent(), w.agent()
	before := headerOf(w.seg).Top.Load()
	late := stopped.stallIn(doCreate, args{ID: 0, N: 1})
	killed.stallIn(doCreate, args{ID: 1, N: 1})
	stopped.Stop()
	killed.Kill()
	assert.ErrorIs(t, errorOf(w.seg.Lookup("blob", "blob 0")), fs.ErrNotExist)
	queue(t, w.seg, "unrelated")

	rival.do(doCreate, args{ID: 2})
	stopped.Continue()
	late.cancel()
	late.returns(nil)
	assert.EqualValues(t, 3, w.Tests[0].Load(), "it gets the rival's result")
	assert.Less(t, headerOf(w.seg).Top.Load()-before, layout.Offset(blobSize+4096))
}

func TestRacingCreatorsOfManyNames(t *testing.T) {
	const names, racers = 2000, 4
	path := testproc.SegmentPath(t)
	var results []<-chan error
	for range racers {
		seg := open(t, path)
		results = append(results, spawn(func() error {
			for i := range names {
				n, err := waitq.Var[atomic.Int64](seg, fmt.Sprint(i))
				if err != nil {
					return err
				}
				n.Add(1)
			}
			return seg.Check()
		}))
	}
	for _, result := range results {
		require.NoError(t, receive(t, result))
	}
	seg := open(t, path)
	require.Len(t, seg.Objects(), names)
	for i := range names {
		require.EqualValues(t, racers, variable[atomic.Int64](t, seg, fmt.Sprint(i)).Load())
	}
}
