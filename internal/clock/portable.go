//go:build purego

package clock

import "golang.org/x/sys/unix"

func monotonic() int64 {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // the runtime needs this clock too
	return ts.Nano()
}
