//go:build (amd64 || arm64) && !purego

package prefetch

import "unsafe"

// Read fetches the line at p, to be read.
//
//go:noescape
func Read(p unsafe.Pointer)

// Write fetches the line at p, to be written.
//
//go:noescape
func Write(p unsafe.Pointer)

// WriteRead fetches the line at p to be written, and the next to be read.
//
//go:noescape
func WriteRead(p unsafe.Pointer)

// WriteWrite fetches the line at p and the next, to be written.
//
//go:noescape
func WriteWrite(p unsafe.Pointer)
