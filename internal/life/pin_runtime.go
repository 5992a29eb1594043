//go:build !purego

package life

import _ "unsafe" // for linkname

const canPin = true

// pin returns the number of the caller's P, on which nothing else runs until unpin. The runtime has promised to keep both names.
//
//go:linkname pin runtime.procPin
func pin() int

//go:linkname unpin runtime.procUnpin
func unpin()
