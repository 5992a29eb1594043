package text

import (
	"fmt"
	"strings"
	"time"

	"github.com/rivo/uniseg"
)

// Table aligns cells by their width on a terminal. The last cell of a row may be of any length.
type Table struct {
	rows   [][]string
	widths []int
}

// Row adds a row, whose cells it escapes.
func (t *Table) Row(cells ...string) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		row[i] = Escape(cell)
		if i == len(t.widths) {
			t.widths = append(t.widths, 0)
		}
		if i < len(cells)-1 {
			t.widths[i] = max(t.widths[i], uniseg.StringWidth(row[i]))
		}
	}
	t.rows = append(t.rows, row)
}

func (t *Table) String() string {
	var b strings.Builder
	for _, row := range t.rows {
		line := ""
		for i, cell := range row {
			line += cell + strings.Repeat(" ", max(t.widths[i]-uniseg.StringWidth(cell), 0)+2)
		}
		b.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	return b.String()
}

// Wrap breaks a line into pieces that each fit a width.
func Wrap(line string, width int) []string {
	var pieces []string
	start, used := 0, 0
	for clusters := uniseg.NewGraphemes(line); clusters.Next(); used += clusters.Width() {
		if at, _ := clusters.Positions(); used > 0 && used+clusters.Width() > width {
			pieces = append(pieces, line[start:at])
			start, used = at, 0
		}
	}
	return append(pieces, line[start:])
}

// Size returns a number of bytes in the unit that suits it.
func Size(bytes uint64) string {
	size, unit := float64(bytes), "B"
	for _, larger := range []string{"KiB", "MiB", "GiB"} {
		if size >= 1024 {
			size, unit = size/1024, larger
		}
	}
	if size < 10 && unit != "B" {
		return fmt.Sprintf("%.1f %s", size, unit)
	}
	return fmt.Sprintf("%.0f %s", size, unit)
}

// Seconds returns a duration with as many digits as a person wants.
func Seconds(seconds float64) string {
	d, unit := time.Duration(seconds*float64(time.Second)), time.Second
	switch {
	case d < time.Millisecond:
		unit = time.Microsecond
	case d < time.Second:
		unit = time.Millisecond
	case d < time.Minute:
		unit = 100 * time.Millisecond
	}
	return d.Round(unit).String()
}

// Count returns a number of things, whose plural ends in s.
func Count[N int | uint64](n N, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}
