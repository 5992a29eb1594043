package main

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/perf/benchmath"
)

// A finding is an exhibit with the samples of its two sides.
type finding struct {
	exhibit
	ours, other []sample
}

// findings returns those exhibits of a section that were measured.
func (s section) findings(all map[string]results) (found []finding) {
	for _, e := range s.exhibits {
		e.unit = cmp.Or(e.unit, wallTime)
		got := all[e.row]
		f := finding{exhibit: e, ours: got[cmp.Or(e.of, ours)], other: got[e.rival.side]}
		if f.ours == nil || e.rival.side != "" && f.other == nil {
			continue
		}
		if with := got[oursWithCancel]; with != nil && median(with, e.unit) > median(f.ours, e.unit) {
			f.ours = with
		}
		found = append(found, f)
	}
	return found
}

// ratio returns our median over the rival's. It is 1 where ours is lower only by chance.
func (f finding) ratio(u unit) float64 {
	ratio := median(f.ours, u) / median(f.other, u)
	if c := benchmath.AssumeNothing.Compare(valuesOf(f.ours, u), valuesOf(f.other, u)); ratio < 1 && (f.rival.floor || c.P > c.Alpha) {
		return 1
	}
	return ratio
}

func formatRatio(ratio float64) string {
	switch {
	case ratio == 1:
		return "level"
	case ratio < 0.095:
		return fmt.Sprintf("%.2g×", ratio)
	case ratio < 9.995:
		return fmt.Sprintf("%.2f×", ratio)
	}
	return fmt.Sprintf("%.0f×", ratio)
}

// cell is the ratio of a metric that the row may not have.
func (f finding) cell(u unit) string {
	if _, has := f.ours[0].metrics[u]; !has || f.other == nil {
		return ""
	}
	ratio := f.ratio(u)
	if u == p99Time && ratio < 0.1 { // how far under depends on which side of the 99th percentile the sleeps fall
		return "under 0.1×"
	}
	return formatRatio(ratio)
}

// table returns the manual's table, in Markdown.
func table(all map[string]results) string {
	var b strings.Builder
	b.WriteString("| Workload | waitq | Beside | Ratio | p99 | CPU |\n|---|---|---|---|---|---|\n")
	for _, s := range sections() {
		for i, f := range s.findings(all) {
			if i == 0 {
				fmt.Fprintf(&b, "| **%s** | | | | | |\n", s.title)
			}
			beside := ""
			if f.other != nil {
				beside = f.rival.title + ", " + f.unit.format(median(f.other, f.unit))
			}
			fmt.Fprintf(&b, "| %s | %s | %s | %s | %s | %s |\n", f.title, f.unit.format(median(f.ours, f.unit)),
				beside, f.cell(f.unit), f.cell(f.series.unit(p99Time)), f.cell(cpuTime))
		}
	}
	return b.String()
}

// putTable replaces the first table of a Markdown file, or adds one.
func putTable(file, table string) error {
	page, err := os.ReadFile(file)
	if err != nil && !os.IsNotExist(err) {
		return err
	}
	at := regexp.MustCompile(`(?m)(^\|.*\n)+|\z`).FindIndex(page)
	return os.WriteFile(file, slices.Replace(page, at[0], at[1], []byte(table)...), 0o644)
}
