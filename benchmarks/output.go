package main

import (
	"bytes"
	"fmt"
	"html"
	"io"
	"slices"
	"strconv"
	"strings"
)

// print writes Markdown, from which docs/performance.md takes the figures.
func (tab table) print(w io.Writer, rows []row) error {
	var b bytes.Buffer
	fmt.Fprintf(&b, "| Measure | %s | %s | Ratio (range) | Target |\n|---|--:|--:|--:|---|\n", tab.ours, tab.theirs)
	for _, r := range rows {
		fmt.Fprintf(&b, "| %s | %s | %s | **%s** (%s to %s) | %s |\n",
			r.name, number(r.ours), number(r.theirs), ratio(r.ratio), ratio(r.lowest), ratio(r.highest), r.verdict())
	}
	_, err := b.WriteTo(w)
	return err
}

func (r row) verdict() string {
	if r.target == 0 {
		return ""
	}
	bound, outcome := "at least", "met"
	if r.cost {
		bound = "at most"
	}
	if !r.met() {
		outcome = "missed"
	}
	return fmt.Sprintf("%s %.3g: %s", bound, r.target, outcome)
}

func number(v float64) string {
	if v < 100 {
		return strconv.FormatFloat(v, 'f', 1, 64)
	}
	s := strconv.FormatFloat(v, 'f', 0, 64)
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

// ratio has two decimals, unless those would show it as zero.
func ratio(v float64) string {
	if v < 0.005 {
		return "under 0.01"
	}
	return strconv.FormatFloat(v, 'f', 2, 64)
}

func (q quantity) isTail() bool { return strings.HasPrefix(q.name, "p99") }

// chart gives each row but the p99s two bars, on a scale of its own.
func (tab table) chart(rows []row) []byte {
	const width, left, longest, top, pitch = 820, 330, 340, 48, 42
	rows = slices.DeleteFunc(slices.Clone(rows), row.isTail)
	var b bytes.Buffer
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13" fill="#1f2430">
<title>Rollcall&apos;s benchmarks</title>
<rect width="100%%" height="100%%" fill="#fff"/>
<rect x="%[3]d" y="14" width="12" height="12" fill="#2f5fd0"/><text x="%d" y="25">%s</text>
<rect x="%d" y="14" width="12" height="12" fill="#a9b0bd"/><text x="%d" y="25">%s</text>
<text x="%d" y="25" text-anchor="end">ratio</text>
`, width, top+pitch*len(rows), left, left+18, tab.ours, left+130, left+148, tab.theirs, width-16)
	for i, r := range rows {
		y, better := top+pitch*i, "more is better"
		if r.cost {
			better = "less is better"
		}
		fmt.Fprintf(&b, `<text x="16" y="%d">%s</text><text x="16" y="%d" font-size="11" fill="#6b7280">%s</text>`+"\n",
			y+12, html.EscapeString(r.name), y+26, better)
		for j, v := range []float64{r.ours, r.theirs} {
			length := longest * v / max(r.ours, r.theirs)
			fmt.Fprintf(&b, `<rect x="%d" y="%d" width="%.1f" height="13" fill="%s"/><text x="%.1f" y="%d" font-size="11">%s</text>`+"\n",
				left, y+15*j, length, []string{"#2f5fd0", "#a9b0bd"}[j], left+length+6, y+15*j+11, number(v))
		}
		fmt.Fprintf(&b, `<text x="%d" y="%d" text-anchor="end" font-weight="bold">%s×</text>`+"\n", width-16, y+19, ratio(r.ratio))
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}
