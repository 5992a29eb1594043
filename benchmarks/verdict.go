package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"golang.org/x/perf/benchmath"
)

// verdict is one target, held against the medians of one side.
type verdict struct {
	target
	row         string
	ours, other float64
}

func valuesOf(samples []sample, u unit) *benchmath.Sample {
	var values []float64
	for _, s := range samples {
		values = append(values, s.metrics[u])
	}
	return benchmath.NewSample(values, &benchmath.DefaultThresholds)
}

// median is the figure that benchstat shows.
func median(samples []sample, u unit) float64 {
	return benchmath.AssumeNothing.Summary(valuesOf(samples, u), 0.95).Center
}

func judge(r row, got results) (verdicts []verdict) {
	for _, t := range r.targets {
		t.unit = cmp.Or(t.unit, wallTime)
		sides := []string{ours, oursWithCancel}
		if t.of != "" {
			sides = []string{t.of}
		}
		for _, t.of = range sides {
			if got[t.of] == nil || t.beside != "" && got[t.beside] == nil {
				continue
			}
			v := verdict{target: t, row: r.name, ours: median(got[t.of], t.unit), other: 1}
			if t.beside != "" {
				v.other = median(got[t.beside], t.unit)
			}
			verdicts = append(verdicts, v)
		}
	}
	return verdicts
}

func (v verdict) figure() float64 { return v.ours / v.other }

func (v verdict) meets(limit float64) bool {
	if v.atLeast {
		return v.figure() >= limit
	}
	return v.figure() <= limit
}

func (v verdict) missed() bool { return v.must != 0 && !v.meets(v.must) }

func (v verdict) outcome() string {
	switch {
	case v.missed():
		return "MISSED"
	case v.aim != 0 && v.meets(v.aim):
		return "aim"
	case v.must != 0:
		return "must"
	}
	return "-"
}

func (u unit) format(x float64) string {
	if !strings.Contains(string(u), "ns") {
		return fmt.Sprintf("%.3g", x)
	}
	for _, suffix := range []string{"ns", "µs", "ms"} {
		if x < 999.5 {
			return fmt.Sprintf("%.3g %s", x, suffix)
		}
		x /= 1000
	}
	return fmt.Sprintf("%.3g s", x)
}

func (v verdict) limit(x float64) string {
	relation := "≤ "
	if v.atLeast {
		relation = "≥ "
	}
	switch {
	case x == 0:
		return "-"
	case v.beside == "":
		return relation + v.unit.format(x)
	}
	return fmt.Sprintf("%s%.3g×", relation, x)
}

// summarize prints the verdicts, and returns an error if a must was missed.
func summarize(w io.Writer, verdicts []verdict) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nROW\tMETRIC\tSIDE\tMEDIAN\tBESIDE\tITS MEDIAN\tRATIO\tMUST\tAIM\tREACHED")
	missed := 0
	for _, v := range verdicts {
		beside := "-\t-\t-"
		if v.beside != "" {
			beside = fmt.Sprintf("%s\t%s\t%.3g×", v.beside, v.unit.format(v.other), v.figure())
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\n",
			v.row, v.unit, v.of, v.unit.format(v.ours), beside, v.limit(v.must), v.limit(v.aim), v.outcome())
		if v.missed() {
			missed++
		}
	}
	if err := table.Flush(); err != nil || missed == 0 {
		return err
	}
	return fmt.Errorf("%d of the musts missed", missed)
}
