package main

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
)

// chart draws the ratios of the manual's table, on a logarithmic scale.
func chart(all map[string]results) []byte {
	const (
		width, left, top, pitch = 1160, 560, 56, 20
		parity, decade          = 910.0, 130.0 // where 1× is, and how wide 10× is
	)
	x := func(ratio float64) float64 { return min(max(parity+decade*math.Log10(ratio), left), width-50) }
	plain := func(markdown string) string { return html.EscapeString(strings.ReplaceAll(markdown, "`", "")) }

	var bars bytes.Buffer
	y := top
	for _, s := range sections() {
		// A rival that is this library says nothing about whether to use it.
		for i, f := range slices.DeleteFunc(s.findings(all), func(f finding) bool { return f.other == nil || f.rival.own }) {
			if i == 0 {
				fmt.Fprintf(&bars, `<text x="10" y="%d" font-weight="bold">%s</text>`+"\n", y+15, plain(s.title))
				y += pitch
			}
			ratio, colour := f.ratio(f.unit), "#2b7a9b"
			if ratio > 1 {
				colour = "#d0762c"
			}
			end := x(ratio)
			fmt.Fprintf(&bars, `<text x="20" y="%d">%s <tspan fill="#666">(%s)</tspan></text>`+"\n", y+13, plain(f.title), plain(f.rival.title))
			fmt.Fprintf(&bars, `<rect x="%.1f" y="%d" width="%.1f" height="14" fill="%s"/><text x="%.1f" y="%d">%s</text>`+"\n",
				min(end, parity), y+2, math.Abs(end-parity), colour, max(end, parity)+5, y+13, formatRatio(ratio))
			y += pitch
		}
	}

	var b bytes.Buffer
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12">
<rect width="100%%" height="100%%" fill="white"/>
<text x="10" y="22" font-size="14" font-weight="bold">waitq's time over that of the alternative in brackets: left of 1× is faster</text>
`, width, y+12)
	for _, ratio := range []float64{0.01, 0.1, 1, 10} {
		fmt.Fprintf(&b, `<path d="M%.0f %dV%d" stroke="#bbb"/><text x="%.0[1]f" y="%[4]d" text-anchor="middle">%g×</text>`+"\n",
			x(ratio), top-4, y, top-10, ratio)
	}
	return slices.Concat(b.Bytes(), bars.Bytes(), []byte("</svg>\n"))
}
