package pipe

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/fence"
	"github.com/waitq/waitq/internal/testproc"
	"github.com/waitq/waitq/internal/testproc/reuse"
)

func TestEachEndIsOneOpening(t *testing.T) {
	path := testproc.SegmentPath(t)
	s := openSegment(t, path)
	r, w := reader(t, s), writer(t, s)
	other := agent.Start(t, path, "reader")
	other.Expect("ready")
	other.Say("close")
	other.Expect("<nil>")
	for range 3 {
		require.NoError(t, r.Close())
	}
	require.ErrorIs(t, s.Delete(name), waitq.ErrInUse)
	require.NoError(t, w.Close())
	require.NoError(t, s.Delete(name))
}

func TestDamagedPipeIsNotOpened(t *testing.T) {
	s := openSegment(t, testproc.SegmentPath(t))
	require.NoError(t, errOf(s.Object("pipe", name, 64, nil)))
	s.Release(name)
	require.ErrorIs(t, errOf(OpenReader(s, name)), waitq.ErrCorrupt)
	require.NoError(t, s.Delete(name))
}

func TestCloseAfterRelease(t *testing.T) {
	path := testproc.SegmentPath(t)
	s := openSegment(t, path)
	reuse.Ready(t, s)
	r, w := reader(t, openSegment(t, path)), writer(t, s)
	s.Release(name)
	require.NoError(t, w.Close())
	assert.Equal(t, io.EOF.Error(), get(t.Context(), r, 1))
	require.NoError(t, r.Close())

	w = writer(t, s)
	place := reuse.Of(t, s, "pipe", name)
	s.Release(name)
	check := place.Take(t)
	require.NoError(t, w.Close())
	check()
}

func TestCloseRacesWithEveryCallAndTheMemoryIsReused(t *testing.T) {
	s, ctx := openSegment(t, testproc.SegmentPath(t)), testproc.Context(t)
	reuse.Ready(t, s)
	for round := range 100 {
		r, err := OpenReader(s, name, WithCapacity(4096))
		require.NoError(t, err)
		w, place := writer(t, s), reuse.Of(t, s, "pipe", name)
		if round%10 == 0 { // so that calls are counted without a fence
			for buf := make([]byte, 1); r.h.pipe.Written.Load() != fence.Often; {
				require.NoError(t, errors.Join(errOf(w.Write(buf)), errOf(r.Read(buf))))
			}
		}
		calls := []func([]byte) error{
			func(p []byte) error { return errOf(r.Read(p)) },
			func(p []byte) error { return errOf(r.ReadContext(ctx, p[:100])) },
			func([]byte) error { return errOf(r.WriteTo(io.Discard)) },
			func([]byte) error { return r.SetReadDeadline(time.Now().Add(50 * time.Microsecond)) },
			func([]byte) error { return w.SetWriteDeadline(time.Now().Add(50 * time.Microsecond)) },
			func(p []byte) error { return errOf(w.Write(p)) },
			func(p []byte) error { return errOf(w.WriteContext(ctx, p[:100])) },
			func([]byte) error { return errOf(w.Write(nil)) },
		}
		// In some rounds one side is missing, and the other sleeps.
		calls = [][]func([]byte) error{calls, calls[:3], calls[5:]}[round%3]
		reused, stop := context.WithCancel(ctx)
		var callers, running sync.WaitGroup
		for _, call := range calls {
			running.Add(1)
			callers.Go(func() {
				buf := make([]byte, 5000)
				for running.Done(); reused.Err() == nil; runtime.Gosched() {
					if err := call(buf); err != nil && !errors.Is(err, io.EOF) && !os.IsTimeout(err) {
						assert.ErrorIs(t, err, io.ErrClosedPipe)
					}
				}
				assert.ErrorIs(t, call(buf), fs.ErrClosed)
			})
		}
		running.Wait()
		callers.Go(func() { assert.NoError(t, errors.Join(w.Close(), r.Close())) })
		require.NoError(t, errors.Join(r.Close(), w.Close()))
		check := place.Take(t)
		stop()
		callers.Wait()
		check()
	}
	require.NoError(t, s.Check())
}
