package htpasswd

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	xunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"golang.org/x/text/unicode/norm"
)

// eachLine calls read for every line that is not blank or a comment, and returns
// its errors with their line numbers. As in Apache, a backslash at the end of a
// line joins the next to it.
func eachLine(data []byte, read func(line string) error) (bad []error) {
	text, _, err := transform.Bytes(xunicode.BOMOverride(transform.Nop), data)
	if err != nil {
		return []error{err}
	}
	lines := strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text)), "\n")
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

func trim(s string) string { return strings.TrimFunc(s, isBlank) }

// isBlank reports white space, a byte-order mark, a zero-width space or DOS's end of file.
func isBlank(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune("\uFEFF\u200B\x1a", r) }

// checkControls names the first control character in s, which most editors do not show.
func checkControls(s string) error {
	for _, r := range s {
		if unicode.IsControl(r) {
			return fmt.Errorf("the control character %U; remove it, or save the file as UTF-8", r)
		}
	}
	return nil
}

// cutName splits a line of the given form at its first colon.
func cutName(line, form string) (name, rest string, err error) {
	name, rest, ok := strings.Cut(line, ":")
	if !ok {
		// Here a tab is only the wrong separator.
		if err := checkControls(strings.ReplaceAll(line, "\t", " ")); err != nil {
			return "", "", fmt.Errorf("no colon, and %w", err)
		}
		return "", "", fmt.Errorf("no colon; want %q", form)
	}
	name = trim(name)
	return name, rest, checkName(name)
}

// checkName refuses a name that nobody could type into a login form.
func checkName(name string) error {
	switch {
	case name == "":
		return errors.New("a name is empty")
	case !utf8.ValidString(name):
		return errors.New("a name is not UTF-8 text; save the file as UTF-8")
	}
	if err := checkControls(name); err != nil {
		return fmt.Errorf("a name holds %w", err)
	}
	return nil
}

// nameKey is a user's name with its letters composed, so that ö is the same
// whether it was written as one code point or as o and a diaeresis.
type nameKey string

func keyOf(name string) nameKey { return nameKey(norm.NFC.String(name)) }
