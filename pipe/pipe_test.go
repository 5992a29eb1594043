package pipe

import (
	"bytes"
	"context"
	"io"
	"io/fs"
	"math"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/testproc"
)

func TestCapacity(t *testing.T) {
	s := newScene(t, 5000)
	_, err := s.obj.Queue("queue")
	require.NoError(t, err)
	for _, c := range []struct {
		name   string
		option Option
		err    error
		text   string
	}{
		{name, Option{}, nil, ""},
		{name, WithCapacity(5000), nil, ""},
		{name, WithCapacity(4096), waitq.ErrMismatch, "its capacity is 5000 bytes, not 4096"},
		{"queue", Option{}, waitq.ErrMismatch, `"queue"`},
		{"", Option{}, fs.ErrInvalid, "1 to 255"},
		{"new", WithCapacity(4095), fs.ErrInvalid, "must be 4096 to"},
		{"new", WithCapacity(0), fs.ErrInvalid, "must be 4096 to"},
		{"new", WithCapacity(-1), fs.ErrInvalid, "must be 4096 to"},
		{"new", WithCapacity(math.MaxInt), fs.ErrInvalid, "to 1152921504606846976"},
		{"new", WithCapacity(1 << 60), waitq.ErrNoSpace, "limit of 1073741824"},
	} {
		_, readErr := OpenReader(s.obj.Segment, c.name, c.option)
		_, writeErr := OpenWriter(s.obj.Segment, c.name, c.option)
		for _, err := range []error{readErr, writeErr} {
			if assert.ErrorIs(t, err, c.err, "%+v", c); err != nil {
				assert.ErrorContains(t, err, c.text)
				assert.ErrorContains(t, err, s.path)
			}
		}
	}
	w, err := OpenWriter(s.obj.Segment, "default")
	require.NoError(t, err)
	assert.Len(t, w.h.pipe.Bytes, 1<<20)
}

func TestReadsWaitAndWritesBufferUntilTheOtherEndOpens(t *testing.T) {
	s := newScene(t, 4096)
	r := s.block(s.start("reader"), s.readers.Queue, "read 3")
	s.put(s.writer(), "hello")
	r.Expect("hel")

	s = newScene(t, 4096)
	w := s.start("writer")
	w.Say("write early")
	w.Expect("5")
	s.end(w, "close")
	all, err := io.ReadAll(s.reader())
	require.NoError(t, err)
	assert.Equal(t, "early", string(all))
}

func TestHowTheWritersWent(t *testing.T) {
	for ways, want := range map[string]error{
		"close": io.EOF, "kill": io.ErrUnexpectedEOF, "leave": io.ErrUnexpectedEOF,
		"close close": io.EOF, "kill close": io.ErrUnexpectedEOF, "close leave": io.ErrUnexpectedEOF,
	} {
		t.Run(ways, func(t *testing.T) {
			s := newScene(t, 4096)
			var writers []*testproc.Process
			for range strings.Fields(ways) {
				writers = append(writers, s.start("writer"))
			}
			first, second := s.block(s.start("reader"), s.readers.Queue, "read 9"), s.block(s.start("reader"), s.readers.Queue, "read 9")
			r := s.reader()
			for i, how := range strings.Fields(ways) {
				assert.Equal(t, context.DeadlineExceeded.Error(), get(s.soon(), r, 1))
				s.end(writers[i], how)
			}
			first.Expect(want.Error())
			second.Expect(want.Error())
			_, err := r.Read(make([]byte, 1))
			assert.Equal(t, want, err)
		})
	}
}

func TestLastReaderGoes(t *testing.T) {
	for _, how := range []string{"close", "leave", "kill"} {
		t.Run(how, func(t *testing.T) {
			s := newScene(t, 5000)
			first, last := s.start("reader"), s.start("reader")
			s.end(first, how)
			long := s.block(s.start("writer"), s.writers.Queue, "fill 9000")
			short := s.block(s.start("writer"), s.writers.Queue, "write x")
			s.end(last, how)
			long.Expect(wrote(5000, io.ErrClosedPipe))
			short.Expect(wrote(0, io.ErrClosedPipe))

			w := s.writer()
			_, err := w.Write(nil)
			assert.Equal(t, io.ErrClosedPipe, err)
			assert.Len(t, get(s.ctx, s.reader(), 9000), 5000, "a new reader gets the unread bytes")
			s.put(w, "revived")
		})
	}
}

func TestRevivalForgetsABrokenStream(t *testing.T) {
	s := newScene(t, 4096)
	r, elsewhere := s.reader(), s.peer()
	for _, heir := range []*waitq.Segment{elsewhere, nil} {
		dead := s.start("writer")
		dead.Say("write old")
		dead.Expect("3")
		s.end(dead, "kill")
		assert.Equal(t, "o", get(s.ctx, r, 1), "the bytes come before the error")
		if heir == nil {
			heir = s.peer() // in the dead writer's slot
		}
		w := writer(t, heir)
		s.put(w, " new")
		require.NoError(t, w.Close())
		assert.Equal(t, "ld new", get(s.ctx, r, 9))
		assert.Equal(t, io.EOF.Error(), get(s.ctx, r, 9))
	}
}

func TestHeirOfASlotHidesNoDeath(t *testing.T) {
	s := newScene(t, 4096)
	r, keeper, dead := s.reader(), s.writer(), s.peer()
	writer(t, dead)
	writer(t, dead)
	require.NoError(t, dead.Close())
	heir := s.peer()
	require.Equal(t, dead.Self().Slot(), heir.Self().Slot())
	require.NoError(t, writer(t, heir).Close())
	require.NoError(t, keeper.Close())
	assert.Equal(t, io.ErrUnexpectedEOF.Error(), get(s.ctx, r, 1))
}

func TestEachHandleOfAPeerCounts(t *testing.T) {
	s := newScene(t, 4096)
	r, first, second := s.reader(), s.writer(), s.writer()
	require.NoError(t, first.Close())
	require.NoError(t, first.Close())
	assert.Equal(t, context.DeadlineExceeded.Error(), get(s.soon(), r, 1))
	require.NoError(t, second.Close())
	assert.Equal(t, io.EOF.Error(), get(s.ctx, r, 1))
}

func TestShortWriteWaitsForAllItsRoom(t *testing.T) {
	s := newScene(t, 4096)
	r, w := s.reader(), s.writer()
	s.put(w, strings.Repeat("a", 4096))
	large := s.block(s.start("writer"), s.writers.Queue, "fill 4096")
	small := s.block(s.start("writer"), s.writers.Queue, "write bb")
	get(s.ctx, r, 10)
	small.Expect("2")
	assert.Equal(t, 4088, s.state().Buffered)
	assert.Equal(t, wrote(0, context.DeadlineExceeded), wrote(w.WriteContext(s.soon(), make([]byte, 9))))
	assert.Equal(t, strings.Repeat("a", 4086)+"bb", get(s.ctx, r, 9000))
	large.Expect("4096")
}

func TestOneWakeUpGoesDownTheLine(t *testing.T) {
	s := newScene(t, 4096)
	w := s.writer()
	var readers []*testproc.Process
	for range 3 {
		readers = append(readers, s.block(s.start("reader"), s.readers.Queue, "read 2"))
	}
	s.put(w, "aabb")
	assert.ElementsMatch(t, []string{"aa", "bb"}, []string{readers[0].Hear(), readers[1].Hear()})
	assert.Equal(t, 1, s.readers.Len())
	s.end(s.start("writer"), "close")
	s.put(w, "cc")
	readers[2].Expect("cc")

	s.put(w, strings.Repeat("a", 4096))
	first, second := s.block(s.start("writer"), s.writers.Queue, "write x"), s.block(s.start("writer"), s.writers.Queue, "write y")
	get(s.ctx, s.reader(), 2)
	first.Expect("1")
	second.Expect("1")
}

func TestShortWritesAreNeverInterleaved(t *testing.T) {
	const each = 500
	s := newScene(t, 3*atomicSize+100)
	r, writers := s.reader(), []*testproc.Process{s.start("writer"), s.start("writer"), s.start("writer")}
	for _, w := range writers {
		w.Say("flood %d\nclose", each)
	}
	var records atomic.Int32
	var wg sync.WaitGroup
	for _, r := range []*Reader{r, r, reader(t, s.peer())} {
		wg.Go(func() {
			err := s.readRecord(r)
			for ; err == nil; err = s.readRecord(r) {
				records.Add(1)
			}
			assert.Equal(t, io.EOF, err)
		})
	}
	wg.Wait()
	assert.EqualValues(t, 3*each, records.Load())
}

func TestDoneContextMovesNothing(t *testing.T) {
	s := newScene(t, 4096)
	r, w := s.reader(), s.writer()
	s.put(w, "a")
	ctx, cancel := context.WithCancel(s.ctx)
	cancel()
	assert.Equal(t, context.Canceled.Error(), get(ctx, r, 1))
	assert.Equal(t, wrote(0, context.Canceled), wrote(w.WriteContext(ctx, []byte("b"))))
	assert.Equal(t, 1, s.state().Buffered)
}

func TestEveryWayToEndAWait(t *testing.T) {
	for how, want := range map[string][]error{
		"cancel": {context.Canceled}, "close": {io.ErrClosedPipe, fs.ErrClosed}, "leave": {waitq.ErrClosed},
	} {
		for _, end := range []string{"reader", "writer"} {
			t.Run(how+"/"+end, func(t *testing.T) {
				s := newScene(t, 4096)
				ctx, cancel := context.WithCancel(s.ctx)
				defer cancel()
				seg, q, moved := s.peer(), s.readers.Queue, 0
				var call func(context.Context, []byte) (int, error)
				var closer io.Closer
				if end == "reader" {
					r := reader(t, seg)
					call, closer = r.ReadContext, r
				} else {
					w := writer(t, seg)
					call, closer, q, moved = w.WriteContext, w, s.writers.Queue, 4096
				}
				var wg sync.WaitGroup
				wg.Go(func() {
					for _, moved := range []int{moved, 0} {
						n, err := call(ctx, make([]byte, 5000))
						assert.Equal(t, moved, n)
						for _, want := range want {
							assert.ErrorIs(t, err, want)
						}
					}
				})
				s.awaitLen(q, 1)
				require.NoError(t, map[string]func() error{"cancel": func() error { cancel(); return nil }, "close": closer.Close, "leave": seg.Close}[how]())
				wg.Wait()
				assert.Equal(t, seg.Err(), closer.Close())
			})
		}
	}
}

func TestWriteTo(t *testing.T) {
	for how, want := range map[string]error{"close": nil, "kill": io.ErrUnexpectedEOF} {
		s := newScene(t, 4096)
		w := s.start("writer")
		w.Say("write hello")
		w.Expect("5")
		s.end(w, how)
		var out bytes.Buffer
		n, err := s.reader().WriteTo(&out)
		assert.Equal(t, want, err)
		assert.EqualValues(t, 5, n)
		assert.Equal(t, "hello", out.String())
	}

	s := newScene(t, 4096)
	s.put(s.writer(), "hello")
	_, broken := io.Pipe()
	require.NoError(t, broken.Close())
	_, err := s.reader().WriteTo(broken)
	assert.Equal(t, io.ErrClosedPipe, err)
}

func TestIotest(t *testing.T) {
	content := make([]byte, 20_000)
	for i := range content {
		content[i] = byte(i % 251)
	}
	for _, capacity := range []int{4096, 5003, defaultCapacity} {
		s := newScene(t, capacity)
		r, w := s.reader(), writer(t, s.peer())
		var wg sync.WaitGroup
		wg.Go(func() {
			_, err := w.Write(content)
			assert.NoError(t, err)
			assert.NoError(t, w.Close())
		})
		assert.NoError(t, iotest.TestReader(r, content))
		wg.Wait()
	}
}

func TestNoAllocation(t *testing.T) {
	s := newScene(t, 4096)
	r, w, buf, moved := s.reader(), s.writer(), make([]byte, 1000), 0
	count := func(n int, _ error) { moved += n }
	assert.Zero(t, testing.AllocsPerRun(99, func() {
		count(w.Write(buf))
		count(w.WriteContext(s.ctx, buf))
		count(r.Read(buf))
		count(r.ReadContext(s.ctx, buf))
	}))
	assert.Equal(t, 100*4*len(buf), moved)
}

// racer hands a heap variable between two peers. It polls, so that no queue orders them.
var racer = testproc.NewRole("racer", func(c *testproc.Child) {
	r, w := reader(c, openSegment(c, c.Args[0])), writer(c, openSegment(c, c.Args[0]))
	how, shared := c.Args[1], 0
	var wg sync.WaitGroup
	wg.Go(func() {
		for how != "control" {
			if n, err := r.h.read(context.Background(), make([]byte, 1), precedence.Newcomer); n > 0 || err != nil {
				break
			}
			runtime.Gosched()
		}
		shared++
	})
	if shared++; how == "close" {
		require.NoError(c, w.Close())
	} else {
		_, err := w.Write([]byte("x"))
		require.NoError(c, err)
	}
	wg.Wait()
	c.Say("%d", shared)
})

func TestHandOverOrdersTheHeap(t *testing.T) {
	for _, how := range []string{"write", "close"} {
		p := racer.Start(t, testproc.SegmentPath(t), how)
		p.Expect("2")
		p.Wait()
	}
	_, report := racer.Start(t, testproc.SegmentPath(t), "control").Exit()
	assert.Equal(t, race.Enabled, strings.Contains(report, "DATA RACE"))
}

func TestFullPipeLooksAtNoWaitingWriter(t *testing.T) {
	s := newScene(t, 4096)
	r, w := s.reader(), s.writer()
	s.put(w, strings.Repeat("a", 4095))
	for range 100 {
		entry := s.writers.NewEntry(waitq.Exclusive(), waitq.Key(2))
		require.NoError(t, entry.Add(s.ctx))
		defer entry.Finish()
	}
	w.h.fits = waitq.Where(func(waitq.Waiter) bool { t.Error("a writer was looked at"); return true })
	s.put(w, "b")
	assert.Len(t, get(s.ctx, r, 9000), 4096)
}
