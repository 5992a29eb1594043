package main

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/waitq/waitq"
)

func TestParseDuration(t *testing.T) {
	const day = 24 * time.Hour
	for text, want := range map[string]time.Duration{
		"0d": 0, "1d": day, "+1d": day, "1.5d": 36 * time.Hour, ".5d": 12 * time.Hour, "1d12h": 36 * time.Hour, "12h1d": 36 * time.Hour,
		"1d1ns": day + 1, "1d1µs": day + time.Microsecond, "106751d": 106751 * day, "1e3": 1000 * time.Second,
		"106752d": waitq.Forever, "106751d24h": waitq.Forever, "99999999999999999999d1s": waitq.Forever,
		"9999999999h": waitq.Forever, "1e999": waitq.Forever,
	} {
		got, err := parseDuration(text)
		assert.NoError(t, err, text)
		assert.Equal(t, want, got, text)
	}
	for _, text := range []string{"", "+", "d", ".d", "-1d", "1d-1h", "1d5", "1dd", "1D", "1 d", "1.2.3d", "1e3d", "1w", "-1e999", "999999d1x"} {
		_, err := parseDuration(text)
		assert.Error(t, err, text)
	}
}

func TestSizeFlag(t *testing.T) {
	for text, want := range map[string]sizeFlag{
		"1": 1, "+5": 5, "010": 10, "4096": 4096, "64K": 64 << 10, "64k": 64 << 10, "64KiB": 64 << 10, "1M": 1 << 20, "1G": 1 << 30,
		"64KB": 64000, "64kB": 64000, "2MB": 2e6, "1GB": 1e9,
	} {
		var got sizeFlag
		assert.NoError(t, got.Set(text), text)
		assert.Equal(t, want, got, text)
	}
	for _, text := range []string{"", "0", "0K", "-1", "-1K", "K", "1.5K", "1Ki", "1Kb", "1KK", "1 K", "1B", "0x10", "1+1"} {
		assert.ErrorIs(t, new(sizeFlag).Set(text), errSize, text)
	}
	for _, text := range []string{"9223372036854775808", "8589934592G", "17179869185G", "99999999999999999999K"} {
		assert.ErrorContains(t, new(sizeFlag).Set(text), "too large", text)
	}
}
