//go:build unix

package faults

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestEveryTestThatTheGuaranteesNameExists(t *testing.T) {
	t.Parallel()
	module := os.DirFS(testenv.Checkout())
	declaration := regexp.MustCompile(`(?m)^func ((?:Test|Fuzz)\w+)\(`)
	declared := map[string]bool{}
	assert.OK(t, fs.WalkDir(module, ".", func(path string, entry fs.DirEntry, err error) error {
		if path == ".git" && entry.IsDir() { // in a worktree it is a file, and SkipDir would skip its siblings
			return fs.SkipDir
		}
		if err != nil || !strings.HasSuffix(path, "_test.go") {
			return err
		}
		source, err := fs.ReadFile(module, path)
		for _, match := range declaration.FindAllSubmatch(source, -1) {
			declared[string(match[1])] = true
		}
		return err
	}))

	for path, mustName := range map[string]bool{"docs/evidence.md": true, "docs/guarantees.md": false} {
		page, err := fs.ReadFile(module, path)
		assert.OK(t, err)
		named := regexp.MustCompile(`\b(?:Test|Fuzz)[A-Z]\w*`).FindAllString(string(page), -1)
		if mustName && len(named) == 0 {
			t.Errorf("%s names no test", path)
		}
		for _, name := range named {
			if !declared[name] {
				t.Errorf("%s names %s, which does not exist", path, name)
			}
		}
	}
}
