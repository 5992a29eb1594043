package bench

import (
	"fmt"
	"math/bits"
	"time"
)

// A Histogram counts latencies in buckets about 3% wide. benchmarks/peer/histogram.h has the same.
type Histogram [64 << bucketBits]int64

const bucketBits = 5

// Add counts one.
func (h *Histogram) Add(d time.Duration) {
	shift := max(bits.Len64(uint64(d))-bucketBits-1, 0)
	h[shift<<bucketBits+int(d>>shift)]++
}

// floorOf returns the least latency of a bucket.
func floorOf(bucket int) time.Duration {
	shift := max(bucket>>bucketBits-1, 0)
	return time.Duration(bucket-shift<<bucketBits) << shift
}

// Report tells the parent, under the name of a series, which may be empty.
func (h *Histogram) Report(series string) {
	for bucket, count := range h {
		if count > 0 {
			fmt.Println("latency", int64(floorOf(bucket)), count, series)
		}
	}
}
