package links

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

var (
	codeBlock = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	codeSpan  = regexp.MustCompile("`[^`]*`")
	// link matches [text](target), and the definition [name]: target.
	link    = regexp.MustCompile(`(?m)\]\(([^)\s]+)[^)]*\)|^\[[^\]]+\]: +(\S+)`)
	heading = regexp.MustCompile(`(?m)^#+ +(.*\S)`)
	// notInAnchor is what GitHub drops from a heading: punctuation, and a link's target.
	notInAnchor = regexp.MustCompile(`\]\([^)]*\)|[^\pL\pN _-]`)
)

// anchors returns those that GitHub gives a page's headings.
func anchors(page []byte) []string {
	var all []string
	seen := map[string]int{}
	for _, match := range heading.FindAllSubmatch(codeBlock.ReplaceAll(page, nil), -1) {
		anchor := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(string(match[1])), ""), " ", "-")
		if seen[anchor]++; seen[anchor] > 1 {
			anchor += "-" + strconv.Itoa(seen[anchor]-1)
		}
		all = append(all, anchor)
	}
	return all
}

// tree is a clone, and the anchors of those of its pages that have been read.
type tree struct {
	fs.FS
	anchors map[string][]string
}

// follow returns the relative links of a page that lead somewhere, and those that do not.
func (clone tree) follow(t *testing.T, name string) (sound, broken []string) {
	t.Helper()
	page, err := fs.ReadFile(clone, name)
	if err != nil {
		t.Fatal(err)
	}
	prose := codeSpan.ReplaceAll(codeBlock.ReplaceAll(page, nil), []byte("code"))
	for _, match := range link.FindAllStringSubmatch(string(prose), -1) {
		switch target := match[1] + match[2]; {
		case strings.Contains(target, ":"): // it has a scheme
		case clone.resolves(name, target):
			sound = append(sound, target)
		default:
			broken = append(broken, target)
		}
	}
	return sound, broken
}

func (clone tree) resolves(from, target string) bool {
	file, anchor, hasAnchor := strings.Cut(target, "#")
	if file == "" {
		file = path.Base(from)
	}
	file = path.Join(path.Dir(from), file)
	if !hasAnchor {
		_, err := fs.Stat(clone, file)
		return err == nil
	}
	if clone.anchors[file] == nil {
		page, err := fs.ReadFile(clone, file)
		if err != nil {
			return false
		}
		clone.anchors[file] = anchors(page)
	}
	return slices.Contains(clone.anchors[file], anchor)
}

func TestEveryRelativeLinkOfTheManualResolves(t *testing.T) {
	clone := tree{os.DirFS(testenv.Checkout()), map[string][]string{}}
	pages, err := fs.Glob(clone, "docs/*.md")
	if err != nil || len(pages) == 0 {
		t.Fatalf("found the pages %v, %v", pages, err)
	}
	found := 0
	for _, name := range append(pages, "README.md", "CONTRIBUTING.md") {
		sound, broken := clone.follow(t, name)
		found += len(sound)
		for _, target := range broken {
			t.Errorf("%s links to %s, which does not exist", name, target)
		}
	}
	if found == 0 {
		t.Error("found no link")
	}
}
