package pipe

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/testproc"
)

// stopInCopy starts a flood in a large pipe, and stops its writer in the middle of a write.
func (s scene) stopInCopy(r *Reader) *testproc.Process {
	w := s.start("writer")
	w.Say("flood 0")
	for {
		require.NoError(s.t, s.readRecord(r))
		w.Stop()
		// A stop in one of the queues is another test's matter.
		if s.writers.Len() == 0 && s.writers.Holder() == 0 && s.readers.Holder() == 0 {
			for _, n, _ := s.pipe.Unread(); n > 0; n -= atomicSize {
				require.NoError(s.t, s.readRecord(r))
			}
			if s.state().Copier != 0 {
				return w
			}
		}
		w.Continue()
	}
}

const roomy = 32 << 20

func TestOnlyWriterKilledWhileItCopies(t *testing.T) {
	s := newScene(t, roomy)
	w := s.stopInCopy(s.reader())
	r := s.block(s.start("reader"), s.readers.Queue, "read 9")
	w.Kill()
	r.Expect(io.ErrUnexpectedEOF.Error())
}

func TestWriterStoppedWhileItCopies(t *testing.T) {
	for _, how := range []string{"continue", "kill", "readers go"} {
		t.Run(how, func(t *testing.T) {
			s := newScene(t, roomy)
			r := s.reader()
			stopped := s.stopInCopy(r)
			w := s.writer()
			assert.Equal(t, wrote(0, context.DeadlineExceeded), wrote(w.WriteContext(s.soon(), []byte("x"))))
			assert.Equal(t, context.DeadlineExceeded.Error(), get(s.soon(), r, 1))
			require.NoError(t, w.Close())
			waiter := s.block(s.start("writer"), s.writers.Queue, "fill 4096")
			switch how {
			case "readers go":
				require.NoError(t, r.Close())
				waiter.Expect(wrote(0, io.ErrClosedPipe))
			case "kill":
				stopped.Kill()
				waiter.Expect("4096")
				assert.Equal(t, strings.Repeat("f", 4096), get(s.ctx, r, 9000))
			default:
				stopped.Continue()
				for len(waiter.Lines()) == 0 {
					require.NoError(t, s.readRecord(r))
				}
				waiter.Expect("4096")
			}
		})
	}
}

func TestStoppedReaderIsStillAReader(t *testing.T) {
	s := newScene(t, 4096)
	w := s.writer()
	r := s.block(s.start("reader"), s.readers.Queue, "read 3")
	r.Stop()
	ctx, cancel := context.WithCancel(s.ctx)
	result := make(chan string, 1)
	go func() { result <- wrote(w.WriteContext(ctx, []byte(strings.Repeat("a", 5000)))) }()
	testproc.Eventually(t, "the write waits for room", s.writers.Active)
	cancel()
	assert.Equal(t, wrote(4096, context.Canceled), <-result)
	r.Continue()
	r.Expect("aaa")
}

func TestChosenWaiterKilled(t *testing.T) {
	s := newScene(t, 4096)
	r, w := s.reader(), s.writer()
	chosen, next := s.block(s.start("reader"), s.readers.Queue, "read 1"), s.block(s.start("reader"), s.readers.Queue, "read 1")
	chosen.Stop()
	s.put(w, "a")
	chosen.Kill()
	next.Expect("a")

	s.put(w, strings.Repeat("a", 4096))
	chosen, next = s.block(s.start("writer"), s.writers.Queue, "write x"), s.block(s.start("writer"), s.writers.Queue, "write y")
	chosen.Stop()
	get(s.ctx, r, 1)
	chosen.Kill()
	next.Expect("1")
}

func TestPeerStoppedWithTheQueuesLocks(t *testing.T) {
	s := newScene(t, 4096)
	r, w, holder := s.reader(), s.writer(), s.start("writer")
	result := make(chan error)
	go func() { _, err := r.Read(make([]byte, 1)); result <- err }()
	s.awaitLen(s.readers.Queue, 1)
	sleeper := s.block(s.start("reader"), s.readers.Queue, "read 1")
	holder.Say("lock")
	holder.Expect("locked")
	holder.Stop()

	assert.Equal(t, context.DeadlineExceeded.Error(), get(s.soon(), r, 1))
	require.NoError(t, r.Close())
	assert.ErrorIs(t, <-result, fs.ErrClosed)
	s.put(w, strings.Repeat("a", 4096))
	assert.Equal(t, wrote(0, context.DeadlineExceeded), wrote(w.WriteContext(s.soon(), []byte("x"))))
	require.NoError(t, w.Close())
	holder.Continue()
	holder.Say("unlock")
	sleeper.Expect("a")
}

func TestLeavingRacesWithOneByte(t *testing.T) {
	s := newScene(t, 4096)
	w, behind := s.writer(), s.start("reader")
	for round := range 200 {
		ctx, cancel := context.WithCancel(s.ctx)
		r, result := s.reader(), make(chan string)
		go func() { result <- get(ctx, r, 1) }()
		s.awaitLen(s.readers.Queue, 1)
		s.block(behind, s.readers.Queue, "read 1")
		if round%2 == 0 {
			go cancel()
		} else {
			go func() { assert.NoError(t, r.Close()) }()
		}
		s.put(w, "a")
		if <-result == "a" {
			s.put(w, "a")
		}
		behind.Expect("a")
		require.Zero(t, s.state().Buffered)
		cancel()
	}
}

// Whatever a write reports as written comes before the end of the stream.
func TestWriterCloseRacesWithWrites(t *testing.T) {
	s := newScene(t, 1<<16)
	r := reader(t, s.peer())
	for round := range 100 {
		w := s.writer()
		var written atomic.Int64
		var wg sync.WaitGroup
		for range 4 {
			wg.Go(func() {
				var err error
				for n, buf := 0, make([]byte, 30_000); err == nil; written.Add(int64(n)) {
					n, err = w.Write(buf)
				}
				assert.ErrorIs(t, err, fs.ErrClosed)
			})
		}
		head, err := io.CopyN(io.Discard, r, int64(round)*1000)
		require.NoError(t, err)
		wg.Go(func() { assert.NoError(t, w.Close()) })
		tail, err := r.WriteTo(io.Discard)
		require.NoError(t, err)
		wg.Wait()
		require.Equal(t, written.Load(), head+tail)
	}
}

// Reads and writes say exactly what they did, even when Close cuts them short.
func TestSegmentCloseRacesWithEveryCall(t *testing.T) {
	s := newScene(t, 2*atomicSize)
	r, w := s.reader(), s.writer()
	for round := range 40 {
		seg := s.peer()
		var records, written atomic.Int64
		var wg sync.WaitGroup
		for i := range 50 {
			r, w := reader(t, seg), writer(t, seg)
			wg.Go(func() {
				var err error
				for n, record := 0, bytes.Repeat([]byte{byte(1 + i)}, atomicSize); err == nil; written.Add(int64(n)) {
					if i%2 == 0 {
						n, err = w.Write(record)
					} else if err = s.readRecord(r); err == nil {
						records.Add(1)
					}
				}
				assert.Equal(t, waitq.ErrClosed, err)
				assert.Equal(t, waitq.ErrClosed, r.Close())
			})
		}
		testproc.Eventually(t, "records", func() bool { return records.Load() > int64(10*round) })
		wg.Go(func() { assert.NoError(t, seg.Close()) })
		require.NoError(t, seg.Close())
		wg.Wait()
		_, err := OpenReader(seg, name)
		assert.Equal(t, waitq.ErrClosed, err)

		require.EqualValues(t, written.Load()-records.Load()*atomicSize, s.state().Buffered)
		for s.state().Buffered > 0 {
			require.NoError(t, s.readRecord(r))
		}
		s.put(w, "sound")
		require.Equal(t, "sound", get(s.ctx, r, 9))
	}
	assert.NoError(t, s.obj.Check())
}

func TestCountsWrap(t *testing.T) {
	for _, capacity := range []int{4096, 5003} {
		for short := range shape.ByteCount(12) {
			s := newScene(t, capacity)
			s.pipe.Read.Store(s.pipe.Period - 1 - short)
			s.pipe.Written.Store(s.pipe.Period - 1 - short)
			r, w := s.reader(), s.writer()
			for range 3 {
				s.put(w, "abcde")
				require.Equal(t, "ab", get(s.ctx, r, 2))
				s.put(w, strings.Repeat("x", 4093))
				require.Equal(t, "cde"+strings.Repeat("x", 4093), get(s.ctx, r, 9000))
			}
			require.Less(t, s.pipe.Read.Load(), shape.ByteCount(1<<20))
		}
	}
}

func TestDamageIsReported(t *testing.T) {
	for _, c := range [][2]shape.ByteCount{{1, 4098}, {10, 9}, {0, 0}, {math.MaxUint64, 1}, {1, math.MaxUint64}, {1 << 63, 1<<63 + 1}} {
		s := newScene(t, 4096)
		s.pipe.Read.Store(c[0])
		s.pipe.Written.Store(c[1])
		_, readErr := s.reader().Read(make([]byte, 9000))
		_, writeErr := s.writer().Write([]byte("x"))
		for _, err := range []error{readErr, writeErr} {
			assert.ErrorIs(t, err, waitq.ErrCorrupt, "%d", c)
			assert.ErrorContains(t, err, `pipe "pipe"`)
		}
	}

	s := newScene(t, 4096)
	s.pipe.Writers.Members.Records[0].Store(math.MaxUint64)
	s.pipe.Writers.Members.Used.Cover(math.MaxUint64)
	assert.Equal(t, io.ErrUnexpectedEOF.Error(), get(s.ctx, s.reader(), 1))

	s.pipe.Capacity++
	_, wrongErr := OpenReader(s.obj.Segment, name)
	_, err := s.obj.Object(string(shape.KindPipe), "short", 8, nil)
	require.NoError(t, err)
	_, shortErr := OpenWriter(s.obj.Segment, "short")
	assert.True(t, errors.Is(wrongErr, waitq.ErrCorrupt) && errors.Is(shortErr, waitq.ErrCorrupt), "%v; %v", wrongErr, shortErr)
}
