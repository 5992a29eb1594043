package apitest

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/testproc"
)

// edited returns a copy of a segment's bytes with a changed header.
func edited(image []byte, change func(*layout.Header)) []byte {
	mem := shm.Scratch(len(image))
	copy(mem, image)
	change(shm.As[layout.Header](mem))
	return mem
}

func TestOpenRefusesAndLeavesUnchanged(t *testing.T) {
	saved := savedSegment(t)
	signed := func(change func(*layout.Header)) []byte {
		return edited(saved, func(h *layout.Header) { change(h); h.Sum = h.Checksum() })
	}
	for name, c := range map[string]struct {
		content []byte
		want    error
		cause   string
	}{
		"empty":             {[]byte{}, waitq.ErrCorrupt, "empty"},
		"text":              {bytes.Repeat([]byte("some text\n"), 50_000), waitq.ErrCorrupt, "magic"},
		"zeros":             {make([]byte, len(saved)), waitq.ErrCorrupt, "magic"},
		"cut in the label":  {saved[:10], waitq.ErrCorrupt, "cut short"},
		"cut in the header": {saved[:4096], waitq.ErrCorrupt, "cut short"},
		"cut by one byte":   {saved[:len(saved)-1], waitq.ErrCorrupt, "cut short"},
		"newer version":     {signed(func(h *layout.Header) { h.Version++ }), waitq.ErrVersion, "version 2"},
		"unknown feature":   {signed(func(h *layout.Header) { h.Required.Store(4) }), waitq.ErrVersion, "0x4"},
		"version zero":      {signed(func(h *layout.Header) { h.Version = 0 }), waitq.ErrCorrupt, ""},
		"absurd limit":      {signed(func(h *layout.Header) { h.MaxSize = 1 << 60 }), waitq.ErrCorrupt, "limits"},
		"changed limit":     {edited(saved, func(h *layout.Header) { h.MaxSize *= 2 }), waitq.ErrCorrupt, "checksum"},
		"wrong heap":        {edited(saved, func(h *layout.Header) { h.Top.Store(layout.HeapStart) }), waitq.ErrCorrupt, "heap"},
		"wrong seat":        {edited(saved, func(h *layout.Header) { h.Seats[9].Store(1) }), waitq.ErrCorrupt, "seat 9"},
		"wrong card":        {edited(saved, func(h *layout.Header) { h.Cards[1].Store(1) }), waitq.ErrCorrupt, "slot 1"},
		"wrong blocks":      {edited(saved, func(h *layout.Header) { h.Blocks.Add(1) }), waitq.ErrCorrupt, "block"},
		"wrong name":        {bytes.Replace(saved, []byte("jobs"), []byte("jabs"), 1), waitq.ErrCorrupt, "name"},
		"wrong kind":        {bytes.Replace(saved, []byte("queue"), []byte("quote"), 1), waitq.ErrCorrupt, "descriptor"},
		"no IDs left":       {edited(saved, func(h *layout.Header) { h.Births.Store(layout.MaxSerial) }), waitq.ErrNoSpace, "IDs"},
	} {
		t.Run(name, func(t *testing.T) {
			path := testproc.SegmentPath(t)
			require.NoError(t, os.WriteFile(path, c.content, 0o600))
			err := openError(path)
			assert.ErrorIs(t, err, c.want)
			assert.ErrorContains(t, err, c.cause)
			assert.ErrorContains(t, err, path)
			assert.True(t, bytes.Equal(c.content, readFile(t, path)), "the file has changed")
		})
	}
}

func TestOpenRefusesWhatIsNoFile(t *testing.T) {
	fifo := testproc.SegmentPath(t)
	require.NoError(t, unix.Mkfifo(fifo, 0o600))
	for path, cause := range map[string]string{fifo: "not a regular file", filepath.Dir(fifo): "directory"} {
		err := openError(path)
		assert.ErrorIs(t, err, waitq.ErrCorrupt)
		assert.ErrorContains(t, err, cause)
	}
}

func TestOpenIgnoresWhatALaterReleaseMayAdd(t *testing.T) {
	image := edited(savedSegment(t), func(h *layout.Header) {
		h.Optional.Store(1 << 7)
		h.Events[len(h.Events)-1].Store(1)
	})
	for _, reserved := range []int{24, 92, 152, 640, 4095} {
		image[reserved] = 0xff
	}
	path := testproc.SegmentPath(t)
	require.NoError(t, os.WriteFile(path, image, 0o600))
	seg := open(t, path)
	assert.NoError(t, seg.Check())
	assert.EqualValues(t, 1<<7, headerOf(seg).Optional.Load())
}

func TestOpenFillsTheHolesOfASparseCopy(t *testing.T) {
	path, saved := testproc.SegmentPath(t), savedSegment(t)
	require.NoError(t, os.WriteFile(path, bytes.TrimRight(saved, "\x00"), 0o600))
	require.NoError(t, os.Truncate(path, int64(len(saved))))
	require.Less(t, statOf(t, path).Blocks*512, int64(len(saved)))
	open(t, path)
	assert.GreaterOrEqual(t, statOf(t, path).Blocks*512, int64(len(saved)), "touching a hole could be a SIGBUS")
}

func TestOpenRefusesAnIDThatIsInUse(t *testing.T) {
	path := testproc.SegmentPath(t)
	seg := open(t, path)
	headerOf(seg).Births.Store(0)
	err := openError(path)
	assert.ErrorIs(t, err, waitq.ErrCorrupt)
	assert.ErrorContains(t, err, "count of peers")
	assert.True(t, seg.Alive(seg.Self()))
}

func TestDamageFoundLaterEndsThePeersWaits(t *testing.T) {
	damages := map[string]func(*world){
		"a link outside the file": func(w *world) { firstEntry(w.q).Next.Store(1 << 30) },
		"a link into the header":  func(w *world) { headOf(w.q).Exclusive.Cursor.Store(1) },
		"links in a circle":       func(w *world) { e := firstEntry(w.q); e.Next.Store(e.Ref) },
	}
	finders := map[string]func(*world){
		"Check":  func(w *world) { assert.ErrorIs(w.t, w.seg.Check(), waitq.ErrCorrupt) },
		"a wake": func(w *world) { w.q.WakeAll(waitq.Matching(0)) },
	}
	for damage, inflict := range damages {
		for finder, find := range finders {
			t.Run(finder+" finds "+damage, func(t *testing.T) {
				w := newWorld(t, goroutines)
				c, bystander := w.sleeper(w.agent(), exclusive), queue(t, w.seg, "bystander")
				ch, _ := notify(t, bystander)
				inflict(w)
				find(w)
				c.returns(waitq.ErrCorrupt)
				receive(t, ch)

				first := w.seg.Err()
				assert.ErrorIs(t, first, waitq.ErrCorrupt)
				assert.ErrorContains(t, first, `"jobs"`)
				assert.Equal(t, first, bystander.Lock(w.ctx))
				assert.Zero(t, headOf(bystander).Owner.Load(), "an error means that nothing was taken")
				require.NoError(t, w.seg.Close())
				assert.ErrorIs(t, w.seg.Err(), waitq.ErrClosed)
			})
		}
	}
}

func TestDamageToASleeperDoesNotHoldUpItsEnd(t *testing.T) {
	for _, bed := range []layout.State{layout.Awake, layout.OnTurn, layout.OnBell, layout.Bed} {
		w := newWorld(t, peers)
		for end, want := range []error{context.Canceled, waitq.ErrClosed} {
			p := w.agent()
			c := w.sleeper(p, ordinary)
			state := &firstEntry(w.q).State
			state.Store(state.Load()&^layout.Bed | bed)
			if end == 0 {
				c.cancel()
			} else {
				p.do(doClose, args{})
			}
			c.returns(want)
		}
	}
}
