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
)

// Reader is the reading end of a pipe. It is safe for concurrent use, and each byte goes to one read.
type Reader struct{ h handle }

// OpenReader opens the pipe with a name for reading, and creates it if need be. Its kind is "pipe".
func OpenReader(s *waitq.Segment, name string, opts ...Option) (*Reader, error) {
	r := &Reader{}
	if err := r.h.open(s, name, opts); err != nil {
		return nil, err
	}
	if err := r.h.join(&r.h.pipe.Readers, &r.h.pipe.Writers); err != nil {
		return nil, err
	}
	return r, nil
}

// Read is [Reader.ReadContext] without a context.
func (r *Reader) Read(p []byte) (int, error) { return r.ReadContext(context.Background(), p) }

// ReadContext waits until the pipe has bytes, and takes up to len(p) of them. It may split a write.
//
// When the last writer has gone and the pipe is empty, it returns [io.EOF], or [io.ErrUnexpectedEOF]
// if any writer went without [Writer.Close]. An error takes nothing, though it may overwrite p.
func (r *Reader) ReadContext(ctx context.Context, p []byte) (int, error) {
	h := &r.h
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	pass := h.calls.Enter()
	if pass.Refused() {
		return 0, h.failure(life.Closed)
	}
	defer h.calls.Leave(pass)
	if len(p) == 0 { // as with a file, whatever the deadline
		return 0, h.obj.Err()
	}
	n, err := h.read(ctx, p, precedence.Newcomer)
	if n == 0 && err == nil {
		n, err = h.await(ctx, &h.readers, waitq.WaitOption{}, func(began clock.Time) (int, error) { return h.read(ctx, p, began) })
	}
	h.wakeNext()
	return n, err
}

// read returns 0 and nil if it must wait. It copies first and takes second,
// so a reader that is killed or stopped while it copies has nothing.
func (h *handle) read(ctx context.Context, p []byte, began clock.Time) (int, error) {
	pipe := &h.pipe
	for {
		if err := h.usable(); err != nil {
			return 0, err
		}
		at := pipe.Read.Load()
		n, ok := pipe.Between(at, h.seen.Load())
		if !ok || n < len(p) {
			var err error
			if at, n, err = pipe.Unread(); err != nil {
				return 0, h.explain(err)
			}
			h.seen.Put(pipe.Advance(at, n))
		}
		if n == 0 {
			// The last writer may have written and gone since the pipe was found empty.
			if err := h.ending(); err == nil || pipe.Written.Load() == at {
				return 0, cmp.Or(h.obj.Err(), err)
			}
			continue
		}
		// It leaves everything: to leave a part would split writes that the readers expect whole.
		// Once the writers have gone nobody can starve, and nothing would wake it for the ending.
		if pipe.ReaderClaim.Stands() && h.otherEnd() == open && h.readers.GivesWay(began) {
			return 0, nil
		}
		n = min(n, len(p))
		first := bulk.Copy(p[:n], pipe.Bytes[pipe.Offset(at):])
		bulk.Copy(p[first:n], pipe.Bytes)
		killpoint.At("pipe/read")
		if pipe.Read.CompareAndSwap(at, pipe.Advance(at, n)) {
			killpoint.At("pipe/taken")
			h.race.Acquire()
			return n, nil
		}
		if err := ctx.Err(); err != nil {
			return 0, err
		}
	}
}

// ending returns how the stream ends, or nil if more may be written.
func (h *handle) ending() error {
	f := h.otherEnd()
	// A write may still be running in a Writer that has been closed: see [handle.write].
	if f == unopened || f == open || h.obj.Alive(h.pipe.Copier.Load()) {
		return nil
	}
	h.race.Acquire()
	if f == abandoned {
		return io.ErrUnexpectedEOF
	}
	return io.EOF
}

// WriteTo copies the pipe to w until it ends. That is no error if every writer called [Writer.Close].
// It reads into a buffer of its own, so a slow w holds up no other reader.
func (r *Reader) WriteTo(w io.Writer) (int64, error) {
	return io.CopyBuffer(struct{ io.Writer }{w}, struct{ io.Reader }{r}, make([]byte, min(len(r.h.pipe.Bytes), pieceSize)))
}

// SetReadDeadline is [os.File.SetReadDeadline]. From t on, this Reader's reads fail with [os.ErrDeadlineExceeded],
// those in progress too, and even if the pipe has bytes. It may be moved at any time, and the zero t is no deadline.
func (r *Reader) SetReadDeadline(t time.Time) error { return r.h.setDeadline(t) }

// Close ends this Reader's calls, with an error that matches both [io.ErrClosedPipe] and [io/fs.ErrClosed].
// When the last reader has gone, writes fail. Close may be repeated.
//
// It waits for those calls to leave the pipe, and then releases it, as [waitq.Segment.Release] does.
func (r *Reader) Close() error { return r.h.close() }
