package recordtest

import (
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

var quoted = regexp.MustCompile(`"(\\.|[^"\\])*"`)

// ReadFixture returns the lines of a format's fixture, each a command and its arguments. See registry/testdata/README.md.
func ReadFixture(t testing.TB, path string) (lines [][]string) {
	text, err := os.ReadFile(path) //nolint:gosec // a test names the file
	assert.OK(t, err)
	for line := range strings.Lines(string(text)) {
		command, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		if command == "" || command == "#" {
			continue
		}
		words := []string{command}
		for _, word := range quoted.FindAllString(rest, -1) {
			arg, err := strconv.Unquote(word)
			assert.OK(t, err)
			words = append(words, arg)
		}
		lines = append(lines, words)
	}
	return lines
}
