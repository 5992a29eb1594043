// Package backstop switches the timed looks that make up for what the kernel may lose.
//
// A program always has all of them. Tests turn them off, because they would also hide a wake-up or a hint that this code loses.
package backstop

import "sync/atomic"

// Set is some of the switches.
type Set uint32

// The switches.
const (
	// SecondLook finds a release that membarrier has missed: see package fence.
	SecondLook Set = 1 << iota
	// Patrol finds a death whose hint was lost.
	Patrol
	// Light lets releases go without their fence. Without SecondLook, that can lose a wake-up.
	Light

	None Set = 0
	All      = SecondLook | Patrol | Light
)

var off atomic.Uint32

// On says whether s is on.
func On(s Set) bool { return Set(off.Load())&s == 0 }

// Use turns on just s, for what this process opens or begins from now on. It returns what was on.
func Use(s Set) (before Set) { return All &^ Set(off.Swap(uint32(All&^s))) }
