// Package heap allocates and frees a segment's memory. It keeps the free runs in two trees, by place to merge
// them and by size to find the best fit, and changes those in transactions, so it takes no lock between peers.
//
// At every moment each line is free, or linked into some structure, or in a peer's [Hand]. The
// rare steps for which that cannot hold are marked by [Heap.Loosen], and a sweep mends a death in one.
package heap

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waitq/waitq/internal/fault"
	"github.com/waitq/waitq/internal/killpoint"
	"github.com/waitq/waitq/internal/layout"
	"github.com/waitq/waitq/internal/shm"
	"github.com/waitq/waitq/internal/sleep"
	"github.com/waitq/waitq/internal/txn"
)

// guestPatience is how long a peer without a desk waits for the shared log.
const guestPatience = 20 * time.Millisecond

// Heap is one peer's side of the heap.
type Heap struct {
	Mem    *shm.Mapping
	Self   layout.PeerID
	Writer *txn.Writer
	Hands  [layout.Hands]Hand // of use once there is a desk

	ended    func() error
	attached *sync.RWMutex
	desk     atomic.Pointer[layout.Desk]
}

// New returns the heap for a peer that has a seat. ended says when that may write no more; it
// must not go on from there to be retired while attached is read-locked.
func New(m *shm.Mapping, self layout.PeerID, ended func() error, attached *sync.RWMutex) *Heap {
	return &Heap{Mem: m, Self: self, Writer: txn.NewWriter(m, ended), ended: ended, attached: attached}
}

// Ended returns why the peer may write no more, or nil.
func (h *Heap) Ended() error { return h.ended() }

// Update runs a transaction on the heap and the directory.
func (h *Heap) Update(body func(*txn.Tx)) error {
	h.Writer.Lock()
	defer h.Writer.Unlock()
	return h.Writer.Run(&h.Mem.Header.Books.Revision, body)
}

// DeskOf returns a slot's desk, or nil if it has none.
func DeskOf(m *shm.Mapping, slot int) (*layout.Desk, error) {
	ref := layout.Ref(m.Header.Lives[slot].Desk().Load())
	if ref == 0 {
		return nil, nil
	}
	d, err := shm.At[layout.Desk](m, ref)
	if errors.Is(err, fault.ErrCorrupt) || err == nil && d.Self != ref {
		return nil, fault.Corruptf("the desk of slot %d is damaged", slot)
	}
	return d, err
}

// Desk returns this peer's desk, or nil before [Heap.Furnish].
func (h *Heap) Desk() *layout.Desk { return h.desk.Load() }

// Furnish lets the peer commit, with its slot's desk, which it makes if need be. Calls must not overlap.
func (h *Heap) Furnish() error {
	slot := h.Self.Slot()
	if link := h.Mem.Header.Lives[slot].Desk(); link.Load() == 0 {
		err := h.Lay(shm.SizeOf[layout.Desk](), func(ref layout.Ref) error {
			d, err := shm.At[layout.Desk](h.Mem, ref)
			if err == nil {
				d.Self = ref
				link.Store(uint32(ref))
				killpoint.At("heap/furnished")
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	d, err := DeskOf(h.Mem, slot)
	if err != nil || d == nil { // only Close makes it nil
		return errors.Join(err, h.ended())
	}
	h.Writer.Lock()
	defer h.Writer.Unlock()
	if err := h.Writer.Use(&d.Log, layout.Revision(slot+1)); err != nil || h.Desk() != nil {
		return err
	}
	for i := range h.Hands {
		h.Hands[i].heap, h.Hands[i].cells = h, &d.Hands[i]
	}
	h.desk.Store(d)
	return nil
}

// Loosen says, until its result is called, that this peer may have memory that nothing accounts for.
func (h *Heap) Loosen() (tighten func()) {
	loose := h.Mem.Header.Lives[h.Self.Slot()].Loose()
	loose.Add(1)
	return func() { loose.Add(^uint32(0)) }
}

// Spill says that such memory will stay so.
func (h *Heap) Spill() { h.Mem.Header.Books.Spills.Add(1) }

// Lay makes h a [shm.Allocator]. A peer without a desk prefers the top of the heap, which needs no transaction.
func (h *Heap) Lay(size layout.Offset, link func(layout.Ref) error) (err error) {
	defer h.Loosen()()
	var ref layout.Ref
	sealed, furnished := h.Mem.Header.Sealed(), h.Desk() != nil
	if sealed && furnished {
		ref, _, err = h.reuse(h.Writer, size)
	}
	if ref == 0 && !errors.Is(err, fault.ErrCorrupt) {
		ref, err = h.Mem.Alloc(shm.Request{Size: size})
	}
	if sealed && errors.Is(err, fault.ErrNoSpace) {
		if furnished {
			ref = h.reusePatiently(h.Writer, size)
		} else {
			ref = h.reuseAsGuest(size)
		}
		if ref != 0 {
			err = nil
		}
	}
	if err != nil {
		return err
	}
	if err = link(ref); err != nil {
		h.Spill()
	}
	return err
}

// reuse returns free memory that is in no hand, or zero if there is none. It then says whether some may be out for a moment.
func (h *Heap) reuse(w *txn.Writer, size layout.Offset) (_ layout.Ref, out bool, _ error) {
	var e shm.Extent
	var cold bool
	w.Lock()
	err := w.Run(&h.Mem.Header.Books.Revision, func(t *txn.Tx) {
		e, cold = runsOf(t).carve(size)
		out = h.punching()
	})
	w.Unlock()
	if err != nil || e.Size == 0 {
		return 0, out && err == nil, err
	}
	killpoint.At("heap/reused")
	if _, err := h.ready(e, shm.Request{}, cold, false); err != nil {
		h.Spill()
		return 0, false, err
	}
	return e.At.Ref(), false, nil
}

func (h *Heap) reusePatiently(w *txn.Writer, size layout.Offset) (ref layout.Ref) {
	h.outlastPunches(func() bool {
		var out bool
		ref, out, _ = h.reuse(w, size) // the caller has an error already
		return !out
	})
	return ref
}

func (h *Heap) reuseAsGuest(size layout.Offset) (ref layout.Ref) {
	books := &h.Mem.Header.Books
	if !sleep.Poll(guestPatience, func() bool { return h.TryLock(&books.Guest) }) {
		return 0
	}
	defer books.Guest.Store(0)
	if w := txn.NewWriter(h.Mem, h.ended); w.Use(&books.GuestLog, layout.GuestAuthor) == nil {
		ref = h.reusePatiently(w, size)
	}
	return ref
}

// TryLock takes a word that names a peer, unless that still has its seat. Storing zero gives it back.
func (h *Heap) TryLock(word *layout.Word64[layout.PeerID]) bool {
	holder := word.Load()
	return (holder == 0 || h.Mem.Header.Seats[holder.Slot()].Load().Peer() != holder) && word.CompareAndSwap(holder, h.Self)
}

// punch gives back the pages of memory in a hand. Close cannot take the file away as it does the mapping, so it waits for this.
func (h *Heap) punch(e shm.Extent) {
	h.attached.RLock()
	defer h.attached.RUnlock()
	if e.Size != 0 && h.ended() == nil {
		h.Mem.Punch(e)
	}
}
