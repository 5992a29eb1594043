//go:build !purego

package asm

import (
	"sync/atomic"
	"unsafe"
)

// These are in Go so that they inline: a call into assembly spills every register, and costs more than
// the store. On x86 each store is a release and each locked instruction a fence, so only the compiler
// could reorder them. It moves no access across an atomic operation, and drops no store that one follows.

// still is never written. Loading it holds the compiler, and costs the CPU next to nothing.
var still struct {
	_    [64]byte
	word uint32
	_    [60]byte
}

// Fence keeps every earlier load and store, atomic or plain, ahead of every later one.
//
//go:norace
func Fence() {
	var word uint32
	atomic.OrUint32(&word, 0)
}

// StoreRelease32 stores v after every earlier load and store. Unlike word.Store it is
// no fence: a later load may be done before other CPUs see v.
//
//go:norace
func StoreRelease32(word *atomic.Uint32, v uint32) {
	atomic.LoadUint32(&still.word)
	*(*uint32)(unsafe.Pointer(word)) = v
	atomic.LoadUint32(&still.word)
}

// StoreRelease64 is [StoreRelease32] for a 64-bit word.
//
//go:norace
func StoreRelease64(word *atomic.Uint64, v uint64) {
	atomic.LoadUint32(&still.word)
	*(*uint64)(unsafe.Pointer(word)) = v
	atomic.LoadUint32(&still.word)
}
