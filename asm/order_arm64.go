//go:build !purego

package asm

import "sync/atomic"

// Fence keeps every earlier load and store, atomic or plain, ahead of every later one.
func Fence()

// StoreRelease32 stores v after every earlier load and store. Unlike word.Store it is
// no fence: a later load may be done before other CPUs see v.
//
//go:noescape
func StoreRelease32(word *atomic.Uint32, v uint32)

// StoreRelease64 is [StoreRelease32] for a 64-bit word.
//
//go:noescape
func StoreRelease64(word *atomic.Uint64, v uint64)
