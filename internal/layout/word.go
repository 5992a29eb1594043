package layout

import (
	"sync/atomic"

	"github.com/waitq/waitq/asm"
)

// Word32 is an atomic word that holds a T.
type Word32[T ~uint32] struct{ v atomic.Uint32 }

// Load reads the word.
func (w *Word32[T]) Load() T { return T(w.v.Load()) }

// Store writes the word, and is a fence.
func (w *Word32[T]) Store(v T) { w.v.Store(uint32(v)) }

// Put writes the word after every earlier access. It is no fence, and costs far less than Store.
func (w *Word32[T]) Put(v T) { asm.StoreRelease32(&w.v, uint32(v)) }

// CompareAndSwap replaces old with v, if the word holds old.
func (w *Word32[T]) CompareAndSwap(old, v T) bool { return w.v.CompareAndSwap(uint32(old), uint32(v)) }

// Add returns the sum that it stored.
func (w *Word32[T]) Add(delta T) T { return T(w.v.Add(uint32(delta))) }

// Set turns bits on.
func (w *Word32[T]) Set(bits T) { w.v.Or(uint32(bits)) }

// Clear turns bits off, and returns those of them that were on.
func (w *Word32[T]) Clear(bits T) T { return T(w.v.And(^uint32(bits))) & bits }

// Word64 is an atomic word that holds a T.
type Word64[T ~uint64] struct{ v atomic.Uint64 }

// Load reads the word.
func (w *Word64[T]) Load() T { return T(w.v.Load()) }

// Store writes the word, and is a fence.
func (w *Word64[T]) Store(v T) { w.v.Store(uint64(v)) }

// Put writes the word after every earlier access. It is no fence, and costs far less than Store.
func (w *Word64[T]) Put(v T) { asm.StoreRelease64(&w.v, uint64(v)) }

// CompareAndSwap replaces old with v, if the word holds old.
func (w *Word64[T]) CompareAndSwap(old, v T) bool { return w.v.CompareAndSwap(uint64(old), uint64(v)) }

// Add returns the sum that it stored.
func (w *Word64[T]) Add(delta T) T { return T(w.v.Add(uint64(delta))) }

// Set turns bits on.
func (w *Word64[T]) Set(bits T) { w.v.Or(uint64(bits)) }

// Clear turns bits off, and returns those of them that were on.
func (w *Word64[T]) Clear(bits T) T { return T(w.v.And(^uint64(bits))) & bits }

// Raise stores v, unless the word already holds as much.
func (w *Word64[T]) Raise(v T) {
	for old := w.Load(); old < v && !w.CompareAndSwap(old, v); {
		old = w.Load()
	}
}
