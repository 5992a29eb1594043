package shmnet

import (
	"cmp"
	"context"
	"errors"
	"syscall"

	"github.com/waitq/waitq"
	"github.com/waitq/waitq/internal/bulk"
	"github.com/waitq/waitq/internal/clock"
	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shape"
	"github.com/waitq/waitq/internal/shm"
)

const (
	// pieceSize is how much of a long write the reader gets at a time, so that both copy at once.
	pieceSize = 64 << 10
	ended     = shape.Shut | shape.Deaf
)

// writer is the end of a flow that puts bytes in. It also gets the rings that those need.
type writer struct {
	half
	read shape.Place // a past value of Read, which saves fetching the reader's cache line

	growth
}

func (w *writer) write(p []byte) (n int, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for {
		if err := w.usable(); err != nil {
			return n, err
		}
		tip := w.Tip.Load()
		if tip&ended != 0 || w.segment.Gone(w.peer) {
			handOver.Acquire()
			return n, cmp.Or(w.usable(), refusal("write", syscall.EPIPE, nil))
		}
		if len(p) == 0 {
			return 0, nil
		}
		more, full, err := w.put(p[n:], tip)
		if n += more; err != nil || n == len(p) {
			return n, err
		}
		if full {
			if err := w.wait(w.awaitRoom); err != nil {
				return n, err
			}
		}
	}
}

// room returns how many bytes fit in the largest ring. It looks for more only if it knows of less than want.
func (w *writer) room(tip shape.Tip, want int) (int, error) {
	top := tip.Levels().Top()
	if tip.End() != w.at || !tip.Levels().Sound() || tip&shape.Copying != 0 {
		return 0, fault.Corruptf("its count of bytes written has changed")
	}
	if top.Size()-w.Filled(tip, w.read) < want {
		w.read = w.Read.Load()
		if _, _, err := w.Stretch(tip, w.read); err != nil {
			return 0, err
		}
	}
	return top.Size() - w.Filled(tip, w.read), nil
}

// put copies in a piece of p. It may do nothing, because the flow is full or the tip has changed.
//
// The bytes count only with the last swap of the tip, which also puts a new ring in use and drops those that the reader has left.
// That fails if an end has closed, so nothing follows io.EOF. A writer that is killed before it leaves nothing to repair.
func (w *writer) put(p []byte, tip shape.Tip) (n int, full bool, err error) {
	room, err := w.room(tip, len(p))
	if err != nil {
		return 0, false, err
	}
	level := tip.Levels().Top()
	grow := room < len(p) && w.due(level)
	if room <= 0 && !grow {
		return 0, true, nil
	}
	if tip != tip.Inline() {
		if !w.Tip.CompareAndSwap(tip, tip|shape.Copying) {
			return 0, false, nil
		}
		killpoint.At("flow/copying")
		tip |= shape.Copying
	}
	inUse := tip.Levels()
	if grow {
		if larger := w.grow(len(p), room <= 0); larger != level {
			level, room, inUse = larger, larger.Size(), inUse|larger.Only()
		}
	}
	var left rings
	if inUse != level.Only() && w.at.Since(w.read) <= w.at.Since(w.From[level-1].Load()) {
		left, inUse = w.ringsOf(inUse&^level.Only()), level.Only()
	}
	ring, err := w.ring(level)
	if n = max(min(room, len(p), pieceSize), 0); err == nil {
		first := bulk.Copy(ring[int(w.at)&(len(ring)-1):], p[:n])
		copy(ring, p[first:n])
	}
	killpoint.At("flow/copied")
	handOver.Release()
	if err != nil || !w.Tip.CompareAndSwap(tip, shape.NewTip(w.at.Add(n), inUse)) {
		w.Tip.Clear(shape.Copying)
		w.free(w.ringsOf(inUse &^ tip.Levels()))
		w.shrink() // a reader that has closed meanwhile could not
		return 0, false, err
	}
	killpoint.At("flow/written")
	if w.at = w.at.Add(n); w.readers.Active() {
		w.readers.Wake()
	}
	w.free(left)
	return n, n == 0, nil
}

// grow gets a larger ring, if it can, and returns the level to write in.
func (w *writer) grow(want int, stuck bool) shape.Level {
	var larger shape.Level
	var ref layout.Ref
	w.store.Ration(func(unused, limit layout.Offset) {
		if larger = w.choose(want, stuck, unused, limit); larger > w.level {
			var err error
			ref, _, err = w.store.Annex(w.object, shm.Request{Size: larger.AnnexSize(), Spare: shm.Headroom})
			w.store.Report(err)
		}
	})
	if ref == 0 {
		w.refused()
		return w.level
	}
	w.store.Entrust(w.object, ref)
	w.From[larger-1].Put(w.at)
	w.Rings[larger-1].Put(ref)
	killpoint.At("flow/grown")
	w.growth = growthAt(larger)
	return larger
}

// awaitRoom returns when the write should be tried again. Beyond what a socket holds, only a reader that reads earns a larger ring.
func (w *writer) awaitRoom(ctx context.Context) (err error) {
	if w.level < socketLevel {
		if w.patience, err = await(ctx, w.writers, w.patience, w.ready, waitq.WatchPeer(w.peer)); errors.Is(err, context.DeadlineExceeded) {
			return nil
		}
		return err
	}
	began := clock.Now()
	if err = awaitAlways(ctx, w.writers, w.ready, waitq.WatchPeer(w.peer)); err == nil {
		w.patience -= clock.Now().Sub(began)
	}
	return err
}

func (w *writer) ready() bool {
	tip := w.Tip.Load()
	return tip&ended != 0 || w.roomy(tip, w.Read.Load()) || !w.segment.Alive(w.peer)
}
