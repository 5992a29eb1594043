package main

import (
	"errors"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/waitq/waitq"
)

const digits = "0123456789"

var errDuration = errors.New("it must be a time such as 5, 0.5 or 500ms, or 1d12h, and not negative")

// parseDuration takes seconds, or numbers with Go's units or d for days. What is too long to count is for ever.
func parseDuration(s string) (time.Duration, error) {
	if seconds, err := strconv.ParseFloat(s, 64); (err == nil || errors.Is(err, strconv.ErrRange)) && seconds >= 0 {
		if seconds >= math.Floor(waitq.Forever.Seconds()) {
			return waitq.Forever, nil
		}
		return time.Duration(math.Round(seconds * float64(time.Second))), nil
	}
	if d, err := time.ParseDuration(s); err == nil && d >= 0 {
		return d, nil
	}
	var total time.Duration
	for s = strings.TrimPrefix(s, "+"); ; {
		number := s[:len(s)-len(strings.TrimLeft(s, digits+"."))]
		unit := s[len(number):]
		if next := strings.IndexAny(unit, digits+"."); next >= 0 {
			unit = unit[:next]
		}
		d, err := durationOf(number, unit)
		if err != nil {
			return 0, err
		}
		total += min(d, waitq.Forever-total)
		if s = s[len(number)+len(unit):]; s == "" {
			return total, nil
		}
	}
}

// durationOf is one term of a duration. number has only digits and points.
func durationOf(number, unit string) (time.Duration, error) {
	times := time.Duration(1)
	if unit == "d" {
		unit, times = "h", 24
	}
	if _, err := time.ParseDuration("1" + unit); err != nil || strings.Count(number, ".") > 1 || !strings.ContainsAny(number, digits) {
		return 0, errDuration
	}
	if d, err := time.ParseDuration(number + unit); err == nil && d <= waitq.Forever/times {
		return d * times, nil
	}
	return waitq.Forever, nil // the term is well formed, so it overflowed
}

var errSize = errors.New("it must be a whole number, 1 or more, such as 4096, 64K or 1M")

// parseSize takes a positive number with a suffix as in coreutils: K and KiB are 1024, and KB is 1000.
func parseSize(s string) (int, error) {
	suffix := strings.TrimLeft(s, "+"+digits)
	base, power := 1024, 0
	if suffix != "" {
		power = strings.IndexByte("KkMmGgTt", suffix[0])
		if power < 0 || suffix[1:] != "" && suffix[1:] != "iB" && suffix[1:] != "B" {
			return 0, errSize
		}
		if power = power/2 + 1; suffix[1:] == "B" {
			base = 1000
		}
	}
	n, err := strconv.Atoi(strings.TrimSuffix(s, suffix))
	if n < 1 {
		return 0, errSize
	}
	for ; power > 0 && n <= math.MaxInt/base; power-- {
		n *= base
	}
	if err != nil || power > 0 {
		return 0, errors.New("it is too large")
	}
	return n, nil
}
