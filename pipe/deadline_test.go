package pipe

import (
	"context"
	"io"
	"io/fs"
	"net"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/testproc"
)

var past = time.Unix(1, 0)

func assertTimeout(t *testing.T, err error) {
	t.Helper()
	assert.ErrorIs(t, err, os.ErrDeadlineExceeded)
	assert.True(t, os.IsTimeout(err))
}

func errOf[T any](_ T, err error) error { return err }

// stuck is a call that must wait, since its pipe is empty or full.
type stuck struct {
	scene
	call        func() error
	setDeadline func(time.Time) error
	close       func() error
	queue       *waitq.Queue
	free        func() // lets one call finish
}

func everyStuckCall(t *testing.T, test func(*testing.T, stuck)) {
	for name, call := range map[string]func(context.Context, *Reader) error{
		"Read":        func(_ context.Context, r *Reader) error { return errOf(r.Read(make([]byte, 1))) },
		"ReadContext": func(ctx context.Context, r *Reader) error { return errOf(r.ReadContext(ctx, make([]byte, 1))) },
		"WriteTo":     func(_ context.Context, r *Reader) error { return errOf(r.WriteTo(io.Discard)) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, 4096)
			r, w := s.reader(), s.writer()
			test(t, stuck{s, func() error { return call(s.ctx, r) }, r.SetReadDeadline, r.Close, s.readers.Queue, func() {
				s.put(w, "x")
				require.NoError(t, w.Close())
			}})
		})
	}
	for name, call := range map[string]func(context.Context, *Writer) error{
		"Write":        func(_ context.Context, w *Writer) error { return errOf(w.Write([]byte("x"))) },
		"WriteContext": func(ctx context.Context, w *Writer) error { return errOf(w.WriteContext(ctx, []byte("x"))) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, 4096)
			r, w := s.reader(), s.writer()
			s.put(w, string(make([]byte, 4096)))
			test(t, stuck{s, func() error { return call(s.ctx, w) }, w.SetWriteDeadline, w.Close, s.writers.Queue, func() { get(s.ctx, r, 1) }})
		})
	}
}

// begin starts n calls, and returns a function that waits for them and gives each result to check.
func (s stuck) begin(n int, check func(error)) (wait func()) {
	var calls sync.WaitGroup
	for range n {
		calls.Go(func() { check(s.call()) })
	}
	return calls.Wait
}

func TestDeadlineEndsEveryCallInProgress(t *testing.T) {
	everyStuckCall(t, func(t *testing.T, s stuck) {
		for _, after := range []time.Duration{-time.Second, 0, 3 * time.Millisecond} {
			require.NoError(t, s.setDeadline(time.Now().Add(time.Hour)))
			wait := s.begin(3, func(err error) { assertTimeout(t, err) })
			s.awaitLen(s.queue, 3)
			due := time.Now().Add(after)
			require.NoError(t, s.setDeadline(due))
			wait()
			assert.False(t, time.Now().Before(due))
			assertTimeout(t, s.call())
		}
	})
}

func TestDeadlineIsPutOffOrClearedDuringACall(t *testing.T) {
	everyStuckCall(t, func(t *testing.T, s stuck) {
		// The first deadline's timer rings during the call.
		require.NoError(t, s.setDeadline(time.Now().Add(5*time.Millisecond)))
		due := time.Now().Add(20 * time.Millisecond)
		require.NoError(t, s.setDeadline(due))
		assertTimeout(t, s.call())
		assert.False(t, time.Now().Before(due))

		require.NoError(t, s.setDeadline(time.Now().Add(time.Hour)))
		wait := s.begin(1, func(err error) { assert.NoError(t, err) })
		s.awaitLen(s.queue, 1)
		require.NoError(t, s.setDeadline(time.Time{}))
		s.free()
		wait()
	})
}

func TestClearedDeadlineNeverComes(t *testing.T) {
	s := newScene(t, 4096)
	r := s.reader()
	require.NoError(t, r.SetReadDeadline(time.Now().Add(time.Millisecond)))
	require.NoError(t, r.SetReadDeadline(time.Time{}))
	ctx, cancel := context.WithTimeout(s.ctx, 20*time.Millisecond)
	defer cancel()
	assert.Equal(t, context.DeadlineExceeded.Error(), get(ctx, r, 1))
}

func TestDeadlineAndCloseReachACallBehindAStoppedPeer(t *testing.T) {
	everyStuckCall(t, func(t *testing.T, s stuck) {
		wait := s.begin(2, func(err error) { assertTimeout(t, err) })
		s.awaitLen(s.queue, 2)
		p := s.start("writer")
		p.Say("lock")
		p.Expect("locked")
		p.Stop()
		require.NoError(t, s.setDeadline(time.Now().Add(5*time.Millisecond)))
		assertTimeout(t, s.call()) // which cannot even queue
		wait()

		require.NoError(t, s.setDeadline(time.Time{}))
		wait = s.begin(2, func(err error) { assert.ErrorIs(t, err, fs.ErrClosed) })
		require.NoError(t, s.close())
		wait()
	})
}

// ends is what a pipe here and one of the kernel's have in common.
type ends struct {
	r interface {
		io.ReadCloser
		SetReadDeadline(time.Time) error
	}
	w interface {
		io.WriteCloser
		SetWriteDeadline(time.Time) error
	}
}

func TestDeadlinesAreThoseOfAFile(t *testing.T) {
	s := newScene(t, 4096)
	r, w, err := os.Pipe()
	require.NoError(t, err)
	for name, p := range map[string]ends{"file": {r, w}, "pipe": {s.reader(), s.writer()}} {
		t.Run(name, func(t *testing.T) {
			buf := make([]byte, 9)
			assert.Equal(t, "2", wrote(p.w.Write([]byte("ab"))))
			require.NoError(t, p.r.SetReadDeadline(past))
			require.NoError(t, p.w.SetWriteDeadline(past))
			assertTimeout(t, errOf(p.r.Read(buf)))
			assertTimeout(t, errOf(p.w.Write(buf)))
			assertTimeout(t, errOf(p.w.Write(nil)))
			assert.NoError(t, errOf(p.r.Read(nil)))

			require.NoError(t, p.r.SetReadDeadline(time.Unix(1<<40, 0)))
			assert.Equal(t, "2", wrote(p.r.Read(buf)))

			require.NoError(t, p.w.Close())
			require.NoError(t, p.r.SetReadDeadline(past))
			assertTimeout(t, errOf(p.r.Read(buf)))
			require.NoError(t, p.r.Close())
			assert.ErrorIs(t, errOf(p.r.Read(buf)), fs.ErrClosed)
			assert.Error(t, p.r.SetReadDeadline(time.Time{}))
			assert.Error(t, p.w.SetWriteDeadline(past))
		})
	}
}

func TestDeadlineCutsALongWriteShort(t *testing.T) {
	s := newScene(t, 4096)
	w := s.writer()
	var wg sync.WaitGroup
	wg.Go(func() {
		n, err := w.Write(make([]byte, 5000))
		assert.Equal(t, 4096, n)
		assertTimeout(t, err)
		assert.ErrorContains(t, err, `pipe "pipe"`)
		assert.Implements(t, (*net.Error)(nil), err)
	})
	s.awaitLen(s.writers.Queue, 1)
	require.NoError(t, w.SetWriteDeadline(past))
	wg.Wait()
}

func TestClosedSegmentComesBeforeADeadline(t *testing.T) {
	seg := newScene(t, 4096).peer()
	r := reader(t, seg)
	require.NoError(t, r.SetReadDeadline(past))
	require.NoError(t, seg.Close())
	assert.Equal(t, waitq.ErrClosed, errOf(r.Read(make([]byte, 1))))
	assert.Equal(t, waitq.ErrClosed, r.SetReadDeadline(past))
}

func TestExpiringReaderPassesOnItsWakeUp(t *testing.T) {
	s := newScene(t, 4096)
	r, w, other := s.reader(), s.writer(), s.start("reader")
	for range 50 {
		require.NoError(t, r.SetReadDeadline(time.Time{}))
		got := make(chan string)
		go func() { got <- get(s.ctx, r, 1) }()
		s.awaitLen(s.readers.Queue, 1)
		s.block(other, s.readers.Queue, "read 1")
		s.put(w, "x")
		require.NoError(t, r.SetReadDeadline(past))
		if <-got == "x" {
			s.put(w, "x")
		}
		other.Expect("x")
	}
}

func TestDeadlineInABubble(t *testing.T) {
	s := newScene(t, 4096)
	r := s.reader()
	testproc.InBubble(t, func(t *testing.T) {
		require.NoError(t, r.SetReadDeadline(time.Now().Add(25*time.Millisecond)))
		assertTimeout(t, errOf(r.Read(make([]byte, 1))))
		require.NoError(t, r.SetReadDeadline(time.Now().Add(time.Hour)))
		require.NoError(t, r.Close()) // or the bubble would last an hour
	})()
}

func TestNoAllocationWithADeadline(t *testing.T) {
	s := newScene(t, 4096)
	r, w, buf, moved := s.reader(), s.writer(), make([]byte, 1000), 0
	count := func(n int, _ error) { moved += n }
	assert.Zero(t, testing.AllocsPerRun(99, func() {
		count(0, w.SetWriteDeadline(time.Now().Add(time.Hour)))
		count(0, r.SetReadDeadline(time.Now().Add(time.Hour)))
		count(w.Write(buf))
		count(r.Read(buf))
	}))
	assert.Equal(t, 100*2*len(buf), moved)
}
