// Counts latencies, and reports them to the parent.
#pragma once

#include <algorithm>
#include <cinttypes>
#include <cstdio>
#include <vector>

// The buckets are those of internal/bench/histogram.go.
struct Histogram {
  static constexpr int bits = 5;
  std::vector<int64_t> counts = std::vector<int64_t>(64 << bits);

  void add(int64_t ns) {
    int shift = std::max(63 - __builtin_clzll(ns | 1) - bits, 0);
    counts[(shift << bits) + (ns >> shift)]++;
  }
  void report() const {
    for (int bucket = 0; bucket < int(counts.size()); bucket++) {
      int shift = std::max((bucket >> bits) - 1, 0);
      if (counts[bucket] > 0) printf("latency %" PRId64 " %" PRId64 "\n", int64_t(bucket - (shift << bits)) << shift, counts[bucket]);
    }
  }
};
