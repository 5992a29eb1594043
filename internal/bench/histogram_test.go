package bench

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestHistogramKeepsALatencyToItsBucketsWidth(t *testing.T) {
	for d := time.Duration(0); d < time.Hour; d += d/7 + 1 {
		var h Histogram
		h.Add(d)
		floor := floorOf(slices.Index(h[:], 1))
		assert.LessOrEqual(t, floor, d)
		assert.LessOrEqual(t, d-floor, d>>bucketBits)
	}
}
