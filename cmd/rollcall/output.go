package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"

	"golang.org/x/text/width"
)

// output is standard output. It keeps the first error, so that a full disk does
// not pass for success.
type output struct {
	w   io.Writer
	err error
}

func (o *output) Write(p []byte) (int, error) {
	if o.err == nil {
		_, o.err = o.w.Write(p)
	}
	return len(p), nil
}

func (o *output) linef(format string, args ...any) {
	fmt.Fprintln(o, printable(fmt.Sprintf(format, args...)))
}

// table aligns rows. One long cell overflows, and does not widen its column.
func (o *output) table(rows [][]string) {
	const widest = 48
	var widths []int
	for _, row := range rows {
		for i := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			if row[i] = printable(row[i]); columns(row[i]) <= widest {
				widths[i] = max(widths[i], columns(row[i]))
			}
		}
	}
	w := bufio.NewWriter(o)
	defer w.Flush()
	for _, row := range rows {
		for i, cell := range row[:len(row)-1] {
			fmt.Fprint(w, cell, strings.Repeat(" ", 2+max(widths[i]-columns(cell), 0)))
		}
		fmt.Fprintln(w, row[len(row)-1])
	}
}

// columns returns the room that printable text takes on a terminal.
func columns(text string) int {
	n := 0
	for _, r := range text {
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			n += 2
		} else if r < unicode.MaxASCII || !unicode.Is(unicode.Mn, r) {
			n++
		}
	}
	return n
}

// json prints v on one line. encoding/json leaves some control characters as
// they are, and JSON is often read on a terminal.
func (o *output) json(v any) {
	encoded, err := encodeJSON(v)
	if err != nil {
		o.err = err
		return
	}
	w := bufio.NewWriter(o)
	defer w.Flush()
	for _, r := range string(encoded) {
		if strconv.IsPrint(r) {
			_, _ = w.WriteRune(r) // output keeps the error
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(w, `\u%04x`, unit)
		}
	}
	fmt.Fprintln(w)
}

func encodeJSON(v any) ([]byte, error) {
	var b bytes.Buffer
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(v)
	return bytes.TrimSpace(b.Bytes()), err
}
