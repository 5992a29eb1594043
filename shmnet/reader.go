package shmnet

import (
	"cmp"
	"context"
	"io"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/bulk"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/life"
	"github.com/waitq/waitq/internal/shape"
)

// reviewPeriod is the time in which a ring must be used all the way round, or else be given back.
const reviewPeriod = 100 * time.Millisecond

// reader is the end of a flow that takes bytes out. It also gives back the rings,
// since it alone knows when they are empty, and the writer may by then have gone.
type reader struct {
	half

	reviewing atomic.Bool // a review is due
	review    sync.Mutex  // held by that, which cannot wait for a Read
}

func (r *reader) read(p []byte) (int, error) {
	if len(p) == 0 { // as with a socket, whatever the deadline
		if state := r.term.State(); state == life.Closed {
			return 0, causeOf(r.segment, state)
		}
		return 0, r.segment.Err()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for {
		if err := r.usable(); err != nil {
			return 0, err
		}
		if tip := r.Tip.Load(); tip.End() != r.at {
			return r.take(p, tip)
		}
		if r.over() {
			// A peer that has gone writes no more, and none adds to a tip that has a flag. So this look is the last.
			if tip := r.Tip.Load(); tip.End() == r.at {
				return 0, r.ending(tip)
			}
		} else if err := r.wait(func(ctx context.Context) error { return awaitAlways(ctx, r.readers, r.ready, waitq.WatchPeer(r.peer)) }); err != nil {
			return 0, err
		}
	}
}

func (r *reader) over() bool {
	return r.Tip.Load()&(shape.Shut|shape.Reset) != 0 || !r.segment.Alive(r.peer)
}

func (r *reader) ready() bool { return r.Tip.Load().End() != r.at || r.over() }

func (r *reader) ending(tip shape.Tip) error {
	if tip != tip.Inline() { // the last review may have met a write that the ending then failed
		r.reviewSoon(r.at)
	}
	if handOver.Acquire(); tip&shape.Shut != 0 {
		return io.EOF
	}
	return cmp.Or(r.segment.Err(), refusal("read", syscall.ECONNRESET, nil))
}

// take copies out what the tip has, as far as p goes. The writer keeps off those bytes, and keeps their rings, until Read moves.
func (r *reader) take(p []byte, tip shape.Tip) (n int, err error) {
	at := r.at
	for n < len(p) && at != tip.End() {
		level, length, err := r.Stretch(tip, at)
		if err != nil {
			return 0, err
		}
		ring, err := r.ring(level)
		if err != nil {
			return 0, err
		}
		part := p[n:min(n+length, len(p))]
		first := bulk.Copy(part, ring[int(at)&(len(ring)-1):])
		copy(part[first:], ring)
		n, at = n+len(part), at.Add(len(part))
	}
	killpoint.At("flow/read")
	// Err comes after the copy, which a Close of the segment may have fed with zeros.
	if err := r.segment.Err(); err != nil || !r.Read.CompareAndSwap(r.at, at) {
		return 0, cmp.Or(err, fault.Corruptf("its count of bytes read has changed"))
	}
	killpoint.At("flow/taken")
	handOver.Acquire()
	if r.writers.Active() && r.roomy(r.Tip.Load(), at) {
		r.writers.Wake()
	}
	if tip != tip.Inline() && !r.reviewing.Load() {
		r.reviewSoon(r.at)
	}
	r.at = at
	return n, nil
}

// reviewSoon gives back the rings if they are empty a period from now, and little has been read since a place.
//
//	take             review
//	advance Read     clear reviewing
//	load reviewing   load Read
//
// So the last read of a burst starts a review, or is seen by one. Without reads there are no more.
func (r *reader) reviewSoon(since shape.Place) {
	if !r.reviewing.CompareAndSwap(false, true) {
		return
	}
	clock.AfterFunc(reviewPeriod, func() {
		r.review.Lock()
		defer r.review.Unlock()
		if r.reviewing.Store(false); r.term.State() == life.Closed {
			return
		}
		read, tip := r.Read.Load(), r.Tip.Load()
		if moved := read.Since(since); tip == tip.Inline() || moved < tip.Levels().Top().Size() && r.shrink() {
			return
		}
		if read != since {
			r.reviewSoon(read)
		}
	})
}

// close follows the end of the term. Afterwards the reader touches the flow no more.
func (r *reader) close() {
	r.drain()
	r.review.Lock()
	defer r.review.Unlock()
	if tip := r.Tip.Load(); tip != tip.Inline() { // the other end may stay open for long
		r.Read.Store(tip.End())
		r.shrink()
	}
}
