//go:build !(amd64 || arm64) || purego

package prefetch

import "unsafe"

// Read fetches the line at p, to be read.
func Read(unsafe.Pointer) {}

// Write fetches the line at p, to be written.
func Write(unsafe.Pointer) {}

// WriteRead fetches the line at p to be written, and the next to be read.
func WriteRead(unsafe.Pointer) {}

// WriteWrite fetches the line at p and the next, to be written.
func WriteWrite(unsafe.Pointer) {}
