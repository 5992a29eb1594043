package main

import (
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"time"
)

// A series names the calls whose latencies are pooled over a sample's workers. It is the prefix of their units.
type series string

// calls is the series of a row that has only one.
const calls series = ""

func (s series) unit(of unit) unit { return unit(s) + of }

// A histogram counts latencies in buckets about 3% wide. peer/load.cpp has the same.
type histogram [64 << bucketBits]int64

const bucketBits = 5

func (h *histogram) add(d time.Duration) {
	shift := max(bits.Len64(uint64(d))-bucketBits-1, 0)
	h[shift<<bucketBits+int(d>>shift)]++
}

// floorOf returns the least latency of a bucket.
func floorOf(bucket int) time.Duration {
	shift := max(bucket>>bucketBits-1, 0)
	return time.Duration(bucket-shift<<bucketBits) << shift
}

func (h *histogram) report(s series) {
	for bucket, count := range h {
		if count > 0 {
			fmt.Println("latency", int64(floorOf(bucket)), count, s)
		}
	}
}

// pool is how often a sample's workers saw each latency, in nanoseconds.
type pool map[float64]float64

func (p pool) quantile(q float64) (latency float64) {
	var total, seen float64
	for _, count := range p {
		total += count
	}
	for _, latency = range slices.Sorted(maps.Keys(p)) {
		if seen += p[latency]; seen >= q*total {
			break
		}
	}
	return latency
}
