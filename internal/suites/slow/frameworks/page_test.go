package frameworks

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestThePageHasTheCodeOfTheExamples(t *testing.T) {
	read := func(name string) string {
		text, err := os.ReadFile(name)
		must(t, err)
		return strings.ReplaceAll(string(text), "\r\n", "\n")
	}
	page, checked := read(filepath.Join(checkout, "docs/frameworks.md")), 0
	for section := range strings.SplitSeq(page, "\n## ") {
		heading, _, _ := strings.Cut(section, "\n")
		folder := filepath.Join(checkout, "examples", strings.TrimSuffix(heading, "-go"))
		for _, block := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(section, -1) {
			if checked++; !strings.Contains(read(filepath.Join(folder, "app.go")), block[1]) {
				t.Errorf("%s/app.go lacks:\n%s", folder, block[1])
			}
		}
	}
	equal(t, "the page has code", checked > 0, true)
}
