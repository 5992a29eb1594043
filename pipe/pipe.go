// Package pipe is a named stream of bytes between processes, with any number of
// readers and writers. While both sides are busy it makes no system call.
//
// It behaves like a FIFO, with two differences. Opening an end never waits for the other: until
// that has first been opened, reads wait and writes buffer. And a reader can tell a finished stream
// from a broken one: it gets [io.EOF] only if every writer called [Writer.Close].
//
// Opening an end that everyone has left revives the pipe. It forgets how that end went, and keeps unread data.
//
// Each Reader and Writer is one opening of the pipe, until its Close: see [waitq.Segment.Delete].
//
// A running call may overtake one that sleeps, and a short write a longer one that does not fit yet.
// But nobody starves: later calls wait behind one that has been overtaken.
package pipe

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"runtime"
	"sync/atomic"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/precedence"
	"github.com/waitq/waitq/internal/race"
	"github.com/waitq/waitq/internal/shape"
)

const (
	defaultCapacity = 1 << 20
	// atomicSize is the longest write that is never split, like PIPE_BUF.
	atomicSize = shape.PipeMinCapacity
	// pieceSize is how much of a long write the readers get at a time.
	pieceSize = 64 << 10
)

// An Option changes how a pipe is opened. The zero value does nothing.
type Option struct {
	capacity int
	given    bool
}

// WithCapacity sets how many bytes the pipe holds, which is at least 4,096. The default is the
// existing pipe's capacity, or else 1 MiB. Any other than the existing pipe's gives [waitq.ErrMismatch].
func WithCapacity(bytes int) Option { return Option{capacity: bytes, given: true} }

// handle is what a Reader and a Writer have in common.
type handle struct {
	obj  shape.Object
	self waitq.PeerID
	pipe shape.Pipe
	race race.Sync

	mine, theirs     *shape.PipeEnd
	readers, writers precedence.Line
	fits             waitq.WakeOption // picks a writer that has room

	witness atomic.Uint32                  // the slot of a peer that was seen to have the other end open
	seen    layout.Word64[shape.ByteCount] // a past value of the other end's count, which saves reading its cache line
	alerted atomic.Int64                   // the clock.Time of the last [handle.alert]
	drained atomic.Uint64                  // the Read count at the last [handle.draining]

	calls   life.Calls
	life    life.Life
	opening shape.Opening
}

func (h *handle) open(s *waitq.Segment, name string, opts []Option) error {
	h.obj, h.self, h.race = shape.Object{Segment: s, Kind: shape.KindPipe, Name: name}, s.Self(), race.For(name)
	want := Option{capacity: defaultCapacity}
	for _, o := range opts {
		if o.given {
			want = o
		}
	}
	if want.capacity < shape.PipeMinCapacity || want.capacity > shape.PipeMaxCapacity {
		return h.explain(fmt.Errorf("%w: its capacity is %d bytes, and must be %d to %d",
			fs.ErrInvalid, want.capacity, shape.PipeMinCapacity, shape.PipeMaxCapacity))
	}
	mem, err := h.obj.Memory(shape.PipeSize(want.capacity), shape.InitPipe)
	if err != nil {
		return err
	}
	if h.pipe, err = shape.PipeIn(mem); err != nil {
		return h.obj.Refuse(err)
	}
	if has := len(h.pipe.Bytes); want.given && want.capacity != has {
		return h.obj.Refuse(fault.Mismatchf("its capacity is %d bytes, not %d", has, want.capacity))
	}
	stock := func(end *shape.PipeEnd, claim *shape.Claim, count *layout.Word64[shape.ByteCount]) precedence.Stock {
		return precedence.Stock{Head: &end.Waiters, Claim: claim, Offer: h.wakeNext, Taken: func() uint64 { return uint64(count.Load()) }}
	}
	if err := h.readers.Bind(s, stock(&h.pipe.Readers, &h.pipe.ReaderClaim, &h.pipe.Read)); err != nil {
		return h.obj.Undo(err)
	}
	if err := h.writers.Bind(s, stock(&h.pipe.Writers, &h.pipe.WriterClaim, &h.pipe.Written)); err != nil {
		return h.obj.Undo(err)
	}
	h.fits = waitq.Where(func(w waitq.Waiter) bool { return w.Key <= uint64(h.free()) })
	h.seen.Store(h.pipe.Read.Load())
	h.drained.Store(uint64(h.seen.Load()))
	h.opening = shape.Opening{Object: h.obj, Mem: mem}
	h.life.Begin(&h.opening, &h.calls)
	return nil
}

// await calls try until it is done, and sleeps in l in between.
func (h *handle) await(ctx context.Context, l *precedence.Line, key waitq.WaitOption, try func(began clock.Time) (int, error)) (n int, result error) {
	done := func(began clock.Time) bool { n, result = try(began); return n > 0 || result != nil }
	state, err := h.life.Wait(ctx, func(ctx context.Context) error { return l.Await(ctx, key, done) })
	if n == 0 && result == nil {
		return 0, cmp.Or(h.failure(state), err)
	}
	return n, result
}

// wakeNext wakes one reader if there are bytes, and one writer that has room. Each that is woken calls it
// in turn, whatever its result, so a wake-up goes down the line for as long as it is of use.
//
// Every caller has just made an atomic write, or has a wake-up to pass on, as Queue.Active requires.
func (h *handle) wakeNext() {
	if h.readers.Active() && h.pipe.Read.Load() != h.pipe.Written.Load() {
		h.readers.Wake()
	}
	if h.writers.Active() && h.free() > 0 { // the filter would pass over every one of them
		h.writers.Wake(h.fits)
	}
	runtime.KeepAlive(h) // and through it the mapping
}

// free returns the room in the pipe, or all of it after damage, which any writer will do to find.
func (h *handle) free() int {
	_, unread, _ := h.pipe.Unread()
	return len(h.pipe.Bytes) - unread
}

func (h *handle) wakeAll() { shape.WakeBoth(h.readers.Queue, h.writers.Queue) }

func (h *handle) explain(err error) error { return h.obj.Errorf("%w", err) }
