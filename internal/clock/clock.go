// Package clock tells a monotonic time on which all processes of a host agree, whatever
// their time namespaces, so that it can be stored in a segment.
package clock

import (
	"math"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Time is nanoseconds of CLOCK_MONOTONIC, as the initial time namespace sees it.
type Time int64

// Never is later than every other Time.
const Never Time = math.MaxInt64

var offset = namespaceOffset()

// Now reads the clock.
func Now() Time { return Time(monotonic()) - Time(offset) }

// Add returns t+d, or Never if that overflows.
func (t Time) Add(d time.Duration) Time {
	if sum := t + Time(d); d <= 0 || sum > t {
		return sum
	}
	return Never
}

// Sub returns t-u.
func (t Time) Sub(u Time) time.Duration { return time.Duration(t - u) }

// Timespec returns t as an absolute timeout for this process's system calls.
func (t Time) Timespec() unix.Timespec {
	return unix.NsecToTimespec(max(0, int64(t.Add(offset))))
}

// Coarse is a Time in milliseconds, for a word of 32 bits. It wraps round.
type Coarse uint32

// Coarse rounds t down.
func (t Time) Coarse() Coarse { return Coarse(t / Time(time.Millisecond)) }

// Since returns how long before c earlier was. A later time counts as long ago.
func (c Coarse) Since(earlier Coarse) time.Duration {
	return time.Duration(c-earlier) * time.Millisecond
}

// Bubbled says whether the caller is in a testing/synctest bubble. Go's timers are fake there, and
// stand still while any of its goroutines is in the kernel. Only there has time.Now no monotonic reading.
func Bubbled() bool {
	now := time.Now()
	return now == now.Round(0) //nolint:staticcheck // Equal would ignore the monotonic reading
}

// Sleep is time.Sleep by this clock.
func Sleep(d time.Duration) {
	if !Bubbled() {
		time.Sleep(d)
		return
	}
	for left := unix.NsecToTimespec(int64(d)); unix.Nanosleep(&left, &left) == unix.EINTR; {
	}
}

// AfterFunc is time.AfterFunc by this clock, for a short d. In a bubble, stop does nothing.
func AfterFunc(d time.Duration, f func()) (stop func() bool) {
	if !Bubbled() {
		return time.AfterFunc(d, f).Stop
	}
	go func() {
		Sleep(d)
		f()
	}()
	return func() bool { return false }
}

// namespaceOffset returns how far this process's CLOCK_MONOTONIC is ahead of the host's.
func namespaceOffset() time.Duration {
	text, _ := os.ReadFile("/proc/self/timens_offsets") // absent where there are no time namespaces
	for line := range strings.Lines(string(text)) {
		if f := strings.Fields(line); len(f) == 3 && f[0] == "monotonic" {
			sec, _ := strconv.ParseInt(f[1], 10, 64)
			nsec, _ := strconv.ParseInt(f[2], 10, 64)
			return time.Duration(sec)*time.Second + time.Duration(nsec)
		}
	}
	return 0
}
