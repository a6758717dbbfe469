package htpasswd

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// eachLine calls read for every line that is not blank or a comment, and returns
// its errors with their line numbers. As in Apache, a backslash at the end of a
// line joins the next to it.
func eachLine(data []byte, read func(line string) error) (bad []error) {
	lines := strings.Split(decodeText(data), "\n")
	for i := 0; i < len(lines); i++ {
		number := i + 1
		if first := trim(lines[i]); first == "" || first[0] == '#' {
			continue
		}
		var joined strings.Builder
		for ; i < len(lines); i++ {
			part, continued := strings.CutSuffix(strings.TrimRightFunc(lines[i], isBlank), `\`)
			joined.WriteString(part)
			if !continued {
				break
			}
		}
		if err := read(trim(joined.String())); err != nil {
			bad = append(bad, fmt.Errorf("line %d: %w", number, err))
		}
	}
	return bad
}

// decodeText returns the file as UTF-8, with every line ending in "\n".
func decodeText(data []byte) string {
	s := string(data)
	for mark, order := range map[string]binary.ByteOrder{"\xff\xfe": binary.LittleEndian, "\xfe\xff": binary.BigEndian} {
		if strings.HasPrefix(s, mark) && len(data)%2 == 0 {
			units := make([]uint16, len(data)/2)
			for i := range units {
				units[i] = order.Uint16(data[2*i:])
			}
			s = string(utf16.Decode(units))
		}
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(s)
}

// isBlank includes the byte-order mark, the zero-width space and DOS's end of file.
func isBlank(r rune) bool {
	return unicode.IsSpace(r) || r == '\uFEFF' || r == '\u200B' || r == '\x1a'
}

func trim(s string) string { return strings.TrimFunc(s, isBlank) }

// checkName refuses a name that nobody could type into a login form.
func checkName(name string) error {
	switch {
	case name == "":
		return errors.New("a name is empty")
	case !utf8.ValidString(name), strings.ContainsFunc(name, unicode.IsControl):
		return errors.New("a name is not UTF-8 text; save the file as UTF-8")
	}
	return nil
}
