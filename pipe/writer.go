package pipe

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/bulk"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/shape"
)

// Writer is the writing end of a pipe. It is safe for concurrent use.
type Writer struct{ h handle }

// OpenWriter opens the pipe with a name for writing, and creates it if need be. Its kind is "pipe".
func OpenWriter(s *waitq.Segment, name string, opts ...Option) (*Writer, error) {
	w := &Writer{}
	if err := w.h.open(s, name, opts); err != nil {
		return nil, err
	}
	if err := w.h.join(&w.h.pipe.Writers, &w.h.pipe.Readers); err != nil {
		return nil, err
	}
	return w, nil
}

// Write is [Writer.WriteContext] without a context.
func (w *Writer) Write(p []byte) (int, error) { return w.WriteContext(context.Background(), p) }

// WriteContext copies p into the pipe, and waits for room as often as it must.
//
// Up to 4,096 bytes go in whole or not at all, even if the process is killed. A longer write may be
// interleaved with others, and if it is cut short it returns how much went in. When the last reader
// has gone, the error is [io.ErrClosedPipe].
func (w *Writer) WriteContext(ctx context.Context, p []byte) (written int, err error) {
	h := &w.h
	pass := h.calls.Enter()
	if pass.Refused() {
		return 0, cmp.Or(ctx.Err(), h.failure(life.Closed))
	}
	defer h.calls.Leave(pass)
	if len(p) == 0 {
		return 0, cmp.Or(ctx.Err(), h.writable())
	}
	need := len(p)
	if need > atomicSize {
		need = 1
	}
	// With several pieces in the pipe, a reader copies one out while the next goes in.
	most := max(atomicSize, min(pieceSize, len(h.pipe.Bytes)/4))
	for written < len(p) && err == nil {
		if err := ctx.Err(); err != nil {
			return written, err
		}
		piece := p[written:min(written+most, len(p))]
		var n int
		if n, err = h.write(piece, need, precedence.Newcomer); n == 0 && err == nil {
			n, err = h.await(ctx, &h.writers, waitq.Key(uint64(need)), func(began clock.Time) (int, error) { return h.write(piece, need, began) })
		}
		written += n
		h.wakeNext()
		if n > 0 && need < atomicSize && h.writers.Active() {
			h.alert()
		}
	}
	return written, err
}

// alert follows a write that may have overtaken a longer one. Nobody wakes that while it does not fit, so it
// could never claim the room. The oldest waiter is the one that would starve, and only if room is being made.
func (h *handle) alert() {
	now := clock.Now()
	if !h.pipe.WriterClaim.Stands() && h.free() < atomicSize && now.Sub(clock.Time(h.alerted.Load())) >= precedence.Hunger && h.draining() {
		h.alerted.Store(int64(now))
		h.writers.Wake()
	}
}

// givesWay says whether a write must wait for one that has a claim. That
// lapses if nothing is read, since the reader may be waiting for this very write.
func (h *handle) givesWay(began clock.Time) bool {
	if h.free() < atomicSize && h.draining() {
		h.writers.Prolong()
	}
	return h.writers.GivesWay(began)
}

// draining says whether anything has been read since it was last asked.
func (h *handle) draining() bool {
	read := uint64(h.pipe.Read.Load())
	return h.drained.Swap(read) != read
}

// writable returns why a write must fail, or nil.
func (h *handle) writable() error {
	if err := h.usable(); err != nil {
		return err
	}
	if f := h.otherEnd(); f == finished || f == abandoned {
		h.race.Acquire()
		return cmp.Or(h.obj.Err(), io.ErrClosedPipe)
	}
	return nil
}

// write copies in as much of p as fits. It returns 0 and nil if that is less than need, or another writer is copying
// or has a claim.
func (h *handle) write(p []byte, need int, began clock.Time) (n int, err error) {
	pipe := &h.pipe
	for n == 0 && err == nil {
		if err := h.writable(); err != nil {
			return 0, err
		}
		if _, room, err := h.room(need); room < need {
			return 0, err
		}
		// A copier that has gone left nothing to repair, since Written is its last store.
		copier := pipe.Copier.Load()
		if h.obj.Alive(copier) || pipe.WriterClaim.Stands() && h.givesWay(began) {
			return 0, nil
		}
		if !pipe.Copier.CompareAndSwap(copier, h.self) {
			continue
		}
		killpoint.At("pipe/locked")
		// Close sets closed and then leaves, and a reader looks at Copier after it has
		// seen that. So either the reader waits for this write, or this sees closed.
		if !h.closed() {
			n, err = h.fill(p, need)
		}
		pipe.Copier.Store(0)
		killpoint.At("pipe/unlocked")
		if h.closed() {
			h.wakeAll()
		} else if n == 0 {
			h.wakeNext() // one that needs less may have found this peer copying
		}
	}
	return n, err
}

// fill is write for the Copier.
func (h *handle) fill(p []byte, need int) (int, error) {
	pipe := &h.pipe
	at, room, err := h.room(len(p))
	if room < need {
		return 0, err
	}
	n := min(room, len(p))
	first := bulk.Copy(pipe.Bytes[pipe.Offset(at):], p[:n])
	bulk.Copy(pipe.Bytes, p[first:n])
	killpoint.At("pipe/copied")
	h.race.Release()
	// Nobody else writes it. A swap tells whether the bytes went in before a Close of the segment.
	if !pipe.Written.CompareAndSwap(at, pipe.Advance(at, n)) {
		return 0, h.obj.Errorf("%w: its count changed during a write", waitq.ErrCorrupt)
	}
	killpoint.At("pipe/written")
	return n, nil
}

// room returns where the next byte goes and how many fit. It looks for more only if it knows of less than want.
func (h *handle) room(want int) (shape.ByteCount, int, error) {
	pipe := &h.pipe
	at := pipe.Written.Load()
	if unread, ok := pipe.Between(h.seen.Load(), at); ok && len(pipe.Bytes)-unread >= want {
		return at, len(pipe.Bytes) - unread, nil
	}
	read, unread, err := pipe.Unread()
	if err != nil {
		return 0, 0, h.explain(err)
	}
	h.seen.Put(read)
	return pipe.Advance(read, unread), len(pipe.Bytes) - unread, nil
}

// SetWriteDeadline is [os.File.SetWriteDeadline]. From t on, this Writer's writes fail with [os.ErrDeadlineExceeded], those in
// progress too, and even if the pipe has room. A long write returns how much went in. It may be moved at any time, and the zero t is no deadline.
func (w *Writer) SetWriteDeadline(t time.Time) error { return w.h.setDeadline(t) }

// Close ends this Writer's calls, with an error that matches both [io.ErrClosedPipe] and [io/fs.ErrClosed].
// Call it before the segment is closed, or the readers will take the stream for broken. It may be repeated.
//
// It waits for those calls to leave the pipe, and then releases it, as [waitq.Segment.Release] does.
func (w *Writer) Close() error { return w.h.close() }
