package main

import (
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
)

// This file is the raw results, which are in Go's benchmark format so that benchstat reads them.

const sideKey = "/impl="

func save(w io.Writer, row, side string, s sample) error {
	line := fmt.Sprintf("Benchmark%s%s%s\t%d", row, sideKey, side, s.ops)
	for _, u := range slices.Backward(slices.Sorted(maps.Keys(s.metrics))) {
		line += fmt.Sprintf("\t%.6g %s", s.metrics[u], u)
	}
	_, err := fmt.Fprintln(w, line)
	return err
}

// load returns what save has written to a file, by row.
func load(file string) (map[string]results, error) {
	text, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	all := map[string]results{}
	for i, line := range strings.Split(string(text), "\n") {
		result, ok := strings.CutPrefix(line, "Benchmark")
		if !ok {
			continue
		}
		row, rest, ok := strings.Cut(result, sideKey)
		fields := strings.Fields(rest)
		if !ok || len(fields) < 4 || len(fields)%2 != 0 {
			return nil, fmt.Errorf("%s:%d: it is not a result of this command", file, i+1)
		}
		s := sample{metrics: map[unit]float64{}}
		for metric := range slices.Chunk(fields[2:], 2) {
			if s.metrics[unit(metric[1])], err = strconv.ParseFloat(metric[0], 64); err != nil {
				return nil, fmt.Errorf("%s:%d: %w", file, i+1, err)
			}
		}
		if all[row] == nil {
			all[row] = results{}
		}
		all[row][fields[0]] = append(all[row][fields[0]], s)
	}
	if !strings.HasPrefix(string(text), "goos: ") {
		return nil, fmt.Errorf("%s is not a file of raw results", file)
	}
	return all, nil
}
