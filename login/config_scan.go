package login

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// kind is text, end, or one of the punctuation characters.
type kind byte

const (
	text kind = iota + 1 // a word or a quoted string
	end

	punctuation = "{};="
)

func (k kind) String() string {
	switch k {
	case text:
		return "other text"
	case end:
		return "the end of the file"
	}
	return strconv.Quote(string(rune(k)))
}

type token struct {
	kind kind
	text string
	line int
}

type scanner struct {
	rest string
	line int
}

// decode returns the file as UTF-8, with every line ending in "\n". It reads UTF-16 itself,
// because this package imports only the standard library.
func decode(data []byte) string {
	s := string(data)
	for mark, order := range map[string]binary.ByteOrder{"\xff\xfe": binary.LittleEndian, "\xfe\xff": binary.BigEndian} {
		if strings.HasPrefix(s, mark) && len(data)%2 == 0 {
			units := make([]uint16, len(data)/2)
			_, _ = binary.Decode(data, order, units) // the sizes match
			s = string(utf16.Decode(units))
		}
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(s)
}

// isBlank reports white space, a byte-order mark, a zero-width space or DOS's end of file.
func isBlank(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune("\uFEFF\u200B\x1a", r) }

func scan(source string) ([]token, error) {
	s := &scanner{rest: source, line: 1}
	var tokens []token
	for {
		if err := s.skipBlanks(); err != nil {
			return nil, err
		}
		t := token{kind: text, line: s.line}
		var err error
		switch {
		case s.rest == "":
			return append(tokens, token{kind: end, line: s.line}), nil
		case strings.IndexByte(punctuation, s.rest[0]) >= 0:
			t.kind = kind(s.rest[0])
			s.advance(1)
		case s.rest[0] == '"':
			t.text, err = s.quoted()
		default:
			t.text, err = s.word()
		}
		if err != nil {
			return nil, err
		}
		if !utf8.ValidString(t.text) {
			return nil, errorAt(t.line, "the text is not UTF-8; save the file as UTF-8")
		}
		tokens = append(tokens, t)
	}
}

func (s *scanner) advance(n int) {
	s.line += strings.Count(s.rest[:n], "\n")
	s.rest = s.rest[n:]
}

// skipBlanks skips white space and comments.
func (s *scanner) skipBlanks() error {
	for {
		s.advance(len(s.rest) - len(strings.TrimLeftFunc(s.rest, isBlank)))
		switch {
		case strings.HasPrefix(s.rest, "//"), strings.HasPrefix(s.rest, "#"):
			comment, _, _ := strings.Cut(s.rest, "\n")
			s.advance(len(comment))
		case strings.HasPrefix(s.rest, "/*"):
			comment, _, closed := strings.Cut(s.rest[2:], "*/")
			if !closed {
				return errorAt(s.line, `the comment that starts with "/*" is never closed`)
			}
			s.advance(len(comment) + len("/**/"))
		default:
			return nil
		}
	}
}

// word reads unquoted text. Beyond JAAS's words it takes numbers, paths and
// addresses, and refuses whatever could be read in two ways.
func (s *scanner) word() (string, error) {
	n := len(s.rest)
	for i, r := range s.rest {
		rest := s.rest[i:]
		if isBlank(r) || r == '"' || strings.ContainsRune(punctuation, r) {
			n = i
			break
		}
		if strings.HasPrefix(rest, "//") || strings.HasPrefix(rest, "/*") {
			if strings.ContainsAny(s.rest[:i], ":/") {
				return "", errorAt(s.line, `a value with "//" or "/*" must be in double quotes`)
			}
			n = i
			break
		}
		if cause := notInWord(r, rest); cause != "" {
			return "", errorAt(s.line, "%s", cause)
		}
	}
	word := s.rest[:n]
	if word == "/" {
		return "", errorAt(s.line, `a lone "/": start a comment with "//", or put the value in double quotes`)
	}
	s.advance(n)
	return word, nil
}

// notInWord says why r, with which rest begins, cannot be part of a word.
func notInWord(r rune, rest string) (cause string) {
	switch {
	case strings.HasPrefix(rest, "${"):
		return "${NAME} must be inside double quotes"
	case strings.ContainsRune("'‘’“”„", r):
		return `only the plain double quote (") can quote a value`
	case r == ',':
		return "separate options with spaces, and put a value with a comma in double quotes"
	case unicode.IsControl(r):
		return fmt.Sprintf("the control character %U; remove it, or save the file as UTF-8", r)
	case r >= utf8.RuneSelf, unicode.IsLetter(r), unicode.IsDigit(r), strings.ContainsRune("._-$*/:@+~", r):
		return ""
	}
	return "punctuation that must be inside double quotes"
}

// quoted reads a string with the escapes of Java's StreamTokenizer.
func (s *scanner) quoted() (string, error) {
	var out strings.Builder
	for i := 1; i < len(s.rest) && s.rest[i] != '\n'; i++ {
		switch c := s.rest[i]; {
		case c == '"':
			s.advance(i + 1)
			return out.String(), nil
		case c == '\\' && i+1 < len(s.rest) && s.rest[i+1] != '\n':
			unescaped, n := unescape(s.rest[i+1:])
			out.WriteString(unescaped)
			i += n
		default:
			out.WriteByte(c)
		}
	}
	return "", errorAt(s.line, "a double quote is not closed on its line")
}

// unescape reads what follows a backslash, and says how many bytes it took.
func unescape(s string) (unescaped string, n int) {
	var octal rune
	for n < min(len(s), 3) && s[n] >= '0' && s[n] <= '7' && octal < 0o40 {
		octal = octal*8 + rune(s[n]-'0')
		n++
	}
	if n > 0 {
		return string(octal), n
	}
	if i := strings.IndexByte("abfnrtv", s[0]); i >= 0 {
		return "\a\b\f\n\r\t\v"[i : i+1], 1
	}
	return s[:1], 1
}
