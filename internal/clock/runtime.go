//go:build !purego

package clock

import _ "unsafe" // for linkname

// monotonic reads CLOCK_MONOTONIC without a system call. The runtime has promised to keep
// this name. time.Since is as fast, but inside a testing/synctest bubble it tells a fake time.
//
//go:linkname monotonic runtime.nanotime
func monotonic() int64
