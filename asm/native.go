//go:build (amd64 || arm64) && !purego

package asm

// Pause idles the CPU for some tens of cycles. Call it once in each turn of a spin loop.
func Pause()
