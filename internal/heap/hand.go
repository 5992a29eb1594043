package heap

import (
	"cmp"
	"errors"
	"slices"
	"sync"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/txn"
)

// Large is the size from which memory takes long enough to fill or free that it gets a hand of its own.
const Large layout.Offset = 64 << 10

// Hand holds memory between the transaction that takes it and the one that links it, or between
// unlinking and freeing. It is in the peer's desk, so whoever settles the peer's death frees what it held.
type Hand struct {
	sync.Mutex
	heap  *Heap
	cells *layout.Hand
}

// Held returns what a hand holds.
func Held(t *txn.Tx, h *layout.Hand) shm.Extent {
	return shm.Extent{At: t.Ref(&h.At).Offset(), Size: sizeOf(t.Get(&h.Lines))}
}

// Hold puts memory in the hand, in place of what it had. The zero Extent empties it.
func (h *Hand) Hold(t *txn.Tx, e shm.Extent) {
	if t.Set(&h.cells.Lines, lines(e.Size)); e.Size != 0 {
		t.Set(&h.cells.At, uint32(e.At.Ref()))
	}
}

// Gather adds memory to the hand, if that is empty or the two touch.
func (h *Hand) Gather(t *txn.Tx, e shm.Extent) bool {
	switch held := Held(t, h.cells); {
	case held.Size == 0:
	case held.End() == e.At || e.End() == held.At:
		e = shm.Extent{At: min(held.At, e.At), Size: held.Size + e.Size}
	default:
		return false
	}
	h.Hold(t, e)
	return true
}

// Take fills the empty hand with zeroed memory, aligned to a line.
func (h *Hand) Take(r shm.Request) (at layout.Offset, mem []byte, err error) {
	size := r.Size.RoundUp(layout.Line)
	if size > h.heap.Mem.MaxSize() {
		_, err := h.heap.Mem.Room(size)
		return 0, nil, err
	}
	var e shm.Extent
	var cold, fresh bool
	for e.Size == 0 {
		var tail Run
		h.heap.outlastPunches(func() (final bool) {
			err = h.heap.Update(func(t *txn.Tx) {
				f := runsOf(t)
				if e, cold = f.carve(size); e.Size == 0 {
					tail = f.endingAt(t.Mem.Header.Top.Load())
				}
				final = e.Size != 0 || !h.heap.punching()
				h.Hold(t, e)
			})
			return final || err != nil
		})
		if err == nil && e.Size == 0 {
			fresh = tail.Size == 0
			e, cold, err = h.grow(r, size, tail)
		}
		if err != nil {
			return 0, nil, err
		}
		fresh = fresh && e.Size != 0
	}
	killpoint.At("heap/taken")
	if mem, err = h.heap.ready(e, r, cold, fresh); err != nil {
		return 0, nil, cmp.Or(h.free(true), err)
	}
	return e.At, mem, nil
}

// grow adds to the top of the heap what the free run there lacks. It returns nothing if a rival has come between.
func (h *Hand) grow(r shm.Request, size layout.Offset, tail Run) (e shm.Extent, cold bool, err error) {
	defer h.heap.Loosen()()
	r.Size = size - tail.Size
	ref, err := h.heap.Mem.Alloc(r)
	if err != nil {
		return e, false, err
	}
	err = h.heap.Update(func(t *txn.Tx) {
		e, cold = shm.Extent{At: ref.Offset(), Size: r.Size}, false
		if f := runsOf(t); tail.Size != 0 {
			if now := f.endingAt(e.At); now.Size == tail.Size {
				f.remove(now)
				e, cold = shm.Extent{At: now.At, Size: size}, now.holeEnd != 0
			}
		}
		h.Hold(t, e)
	})
	if err != nil {
		h.heap.Spill()
	} else if e.Size != size {
		return shm.Extent{}, false, h.Free()
	}
	return e, cold, err
}

// ready makes memory that has just been taken safe to touch, and zero.
func (h *Heap) ready(e shm.Extent, r shm.Request, cold, fresh bool) (mem []byte, err error) {
	if r.Spare > 0 {
		mem, err = h.Mem.Body(e.At, e.Size)
	} else {
		mem, err = h.Mem.Bytes(e.At, e.Size)
	}
	if err == nil && cold {
		err = h.Mem.Back(e, r.Progress)
		killpoint.At("heap/backed")
	}
	if err != nil || fresh {
		return mem, err
	}
	for part := range slices.Chunk(mem, int(Large)) {
		if clear(part); r.Progress != nil {
			r.Progress()
		}
	}
	return mem, nil
}

// Free empties the hand into the heap.
func (h *Hand) Free() error { return h.free(false) }

// Inherit frees what a peer that has gone held in a hand, which may be this one. gone is asked within the transaction.
func (h *Hand) Inherit(theirs *layout.Hand, gone func(*txn.Tx) bool) error {
	err := h.heap.Update(func(t *txn.Tx) {
		if e := Held(t, theirs); e.Size != 0 && gone(t) {
			t.Set(&theirs.Lines, 0)
			h.Hold(t, e)
		}
	})
	if err != nil {
		return err
	}
	killpoint.At("heap/inherited")
	return h.free(true)
}

// Recover frees memory that nothing accounts for. It is doubtful if it may have holes.
func (h *Hand) Recover(e shm.Extent, doubtful bool) error {
	if err := h.heap.Update(func(t *txn.Tx) { h.Hold(t, e) }); err != nil {
		return err
	}
	return h.free(doubtful)
}

// free is Free for memory that, if it is doubtful, may have holes anywhere.
func (h *Hand) free(doubtful bool) error {
	var x Run
	var spare shm.Extent
	out := punch{word: &h.heap.Mem.Header.Books.Punching}
	defer out.end()
	for holeEnd := layout.Offset(0); ; doubtful = false {
		err := h.heap.Update(func(t *txn.Tx) {
			x, spare = Run{Held(t, h.cells), holeEnd}, shm.Extent{}
			switch {
			case x.Size == 0:
				return
			case x.At < layout.HeapStart || x.End() > t.Mem.Header.Top.Load():
				t.Fail(fault.Corruptf("%d bytes at offset %d lie outside the heap", x.Size, x.At))
			case doubtful:
				spare = x.warm()
				out.begin() // it may be a run that a peer had out when it died
				return
			default:
				x, spare = runsOf(t).merge(x)
			}
			if spare.Size == 0 {
				x = Run{}
			} else {
				out.begin()
			}
			h.Hold(t, x.Extent)
		})
		if errors.Is(err, fault.ErrNoSpace) { // there is no page, or no address, for its first line
			return h.spill()
		}
		if err != nil || x.Size == 0 {
			return err
		}
		killpoint.At("heap/punching")
		h.heap.punch(spare)
		killpoint.At("heap/punched")
		if holeEnd = max(x.holeEnd, pageOf(x.End())); doubtful {
			holeEnd = x.End()
		}
	}
}

// spill leaves what the hand holds for a sweep to find.
func (h *Hand) spill() error {
	defer h.heap.Loosen()()
	h.heap.Spill()
	return h.heap.Update(func(t *txn.Tx) { h.Hold(t, shm.Extent{}) })
}
