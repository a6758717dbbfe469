package recipes

import (
	"bytes"
	"go/build"
	"go/scanner"
	"go/token"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// excerpt is lines of Go, without indentation, alignment or blank lines.
type excerpt []string

func (e *excerpt) add(line string) {
	if words := strings.Fields(line); len(words) > 0 {
		*e = append(*e, strings.Join(words, " "))
	}
}

var (
	fence    = regexp.MustCompile("^[ \t>]*(```+|~~~+)[ \t]*(\\w*)")
	likeGo   = regexp.MustCompile(`:=|\bfunc\b`)
	goLabels = []string{"go", "golang"}
)

// goBlocks returns the blocks of a page that are marked as Go, or are unmarked and look like it.
func goBlocks(page string) (blocks []excerpt) {
	var open []string
	var block excerpt
	for line := range strings.Lines(page + "\n``````\n~~~~~~") { // the end of a page closes a block
		switch mark := fence.FindStringSubmatch(line); {
		case open == nil:
			open, block = mark, nil
		case mark == nil || !strings.HasPrefix(mark[1], open[1]):
			block.add(line)
		default:
			if slices.Contains(goLabels, strings.ToLower(open[2])) || open[2] == "" && slices.ContainsFunc(block, likeGo.MatchString) {
				blocks = append(blocks, block)
			}
			open = nil
		}
	}
	return blocks
}

// standsIn reports whether source has the excerpt as code, and not inside a comment or a string.
func (e excerpt) standsIn(source []byte) bool {
	file := token.NewFileSet().AddFile("", -1, len(source))
	var tokens scanner.Scanner
	tokens.Init(file, source, nil, scanner.ScanComments)
	isCode := map[int]bool{}
	for at, kind, _ := tokens.Scan(); kind != token.EOF; at, kind, _ = tokens.Scan() {
		isCode[file.Line(at)] = true
	}
	var lines excerpt
	var starts []int
	for i, line := range strings.Split(string(source), "\n") {
		if isCode[i+1] {
			starts = append(starts, len(lines))
		}
		lines.add(line)
	}
	return slices.ContainsFunc(starts, func(i int) bool { return slices.Equal(lines[i:min(i+len(e), len(lines))], e) })
}

// strayBlocks returns the Go blocks of a tree's Markdown files that no compiled file has, by
// page, and how many blocks there are in all.
func strayBlocks(t *testing.T, dir string) (stray map[string][]excerpt, total int) {
	tree, stray := os.DirFS(dir), map[string][]excerpt{}
	var sources [][]byte
	assert.OK(t, fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		base, kind := entry.Name(), path.Ext(name)
		if entry.IsDir() && name != "." && (base == "testdata" || base == "node_modules" || base[0] == '.' || base[0] == '_') {
			return fs.SkipDir
		}
		if entry.IsDir() || kind != ".md" && kind != ".go" {
			return nil
		}
		text, err := fs.ReadFile(tree, name)
		if err != nil {
			return err
		}
		if kind == ".md" {
			stray[name] = goBlocks(string(text))
			return nil
		}
		compiled, err := build.Default.MatchFile(filepath.Join(dir, path.Dir(name)), base)
		if compiled {
			sources = append(sources, text)
		}
		return err
	}))

	for page, blocks := range stray {
		total += len(blocks)
		stray[page] = slices.DeleteFunc(blocks, func(block excerpt) bool {
			return slices.ContainsFunc(sources, func(source []byte) bool { return block.mayStandIn(source) && block.standsIn(source) })
		})
	}
	return stray, total
}

// mayStandIn is a quick test, which spares scanning most files.
func (e excerpt) mayStandIn(source []byte) bool {
	for _, line := range e {
		for word := range strings.FieldsSeq(line) {
			if !bytes.Contains(source, []byte(word)) {
				return false
			}
		}
	}
	return true
}

func TestEveryGoBlockOfTheManualIsCompiled(t *testing.T) {
	stray, total := strayBlocks(t, testenv.Checkout())
	assert.Equal(t, "the manual has Go", total > 0, true)
	for page, blocks := range stray {
		for _, block := range blocks {
			t.Errorf("no compiled Go file has this block of %s:\n%s", page, strings.Join(block, "\n"))
		}
	}
}
