package main

import (
	"maps"
	"slices"
)

// A series names the calls whose latencies are pooled over a sample's workers. It is the prefix of their units.
type series string

// calls is the series of a row that has only one.
const calls series = ""

func (s series) unit(of unit) unit { return unit(s) + of }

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
