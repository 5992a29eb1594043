package main

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"slices"
)

// chart draws our wall time over each rival's, on a logarithmic scale.
func chart(verdicts []verdict) []byte {
	const (
		width, left, top, pitch = 1000, 500, 56, 20
		parity, decade          = 860.0, 150.0 // where 1× is, and how wide 10× is
	)
	bars := slices.DeleteFunc(slices.Clone(verdicts), func(v verdict) bool {
		return v.of != ours || v.beside == "" || v.unit != wallTime
	})
	x := func(ratio float64) float64 { return min(max(parity+decade*math.Log10(ratio), left), width-50) }
	bottom := top + pitch*len(bars)

	var b bytes.Buffer
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12">
<rect width="100%%" height="100%%" fill="white"/>
<text x="10" y="22" font-size="14" font-weight="bold">waitq's time over the other's: left of 1× is faster</text>
`, width, bottom+12)
	for _, ratio := range []float64{0.01, 0.1, 1} {
		fmt.Fprintf(&b, `<path d="M%.0f %dV%d" stroke="#bbb"/><text x="%.0[1]f" y="%[4]d" text-anchor="middle">%g×</text>`+"\n",
			x(ratio), top-4, bottom, top-10, ratio)
	}
	for i, v := range bars {
		y, end, colour := top+pitch*i, x(v.figure()), "#2b7a9b"
		if v.figure() > 1 {
			colour = "#d0762c"
		}
		fmt.Fprintf(&b, `<text x="10" y="%d">%s <tspan fill="#666">beside %s</tspan></text>`+"\n",
			y+13, html.EscapeString(v.row), html.EscapeString(v.beside))
		fmt.Fprintf(&b, `<rect x="%.1f" y="%d" width="%.1f" height="14" fill="%s"/><text x="%.1f" y="%d">%.2g×</text>`+"\n",
			min(end, parity), y+2, math.Abs(end-parity), colour, max(end, parity)+5, y+13, v.figure())
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}
