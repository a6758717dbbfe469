package format3_test

import (
	"encoding/binary"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/recordtest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// These tests take their lists from docs/architecture.md and internal/record/body.go. If a release adds to
// format 3, they fail until a further file in testdata has the addition.

// storedKeys returns each key of the files in testdata. A hash has its fields, and any other key has none.
func storedKeys(t *testing.T) map[string]map[string]string {
	keys := map[string]map[string]string{}
	for _, path := range assert.Must(filepath.Glob("testdata/*.txt")) {
		for _, words := range recordtest.ReadFixture(t, path) {
			switch words[0] {
			case "SET", "ZADD", "XADD":
				keys[words[1]] = nil
			case "HSET":
				keys[words[1]] = map[string]string{}
				for pair := range slices.Chunk(words[2:], 2) {
					keys[words[1]][pair[0]] = pair[1]
				}
			}
		}
	}
	return keys
}

// unprefixed returns what follows the prefix and the hash tag.
func unprefixed(key string) string {
	_, name, _ := strings.Cut(key, "}:")
	return name
}

// section returns what stands between two texts in a file of the clone.
func section(t *testing.T, path, start, end string) string {
	_, rest, found := strings.Cut(string(assert.Must(os.ReadFile(filepath.Join(testenv.Checkout(), path)))), start)
	if !found {
		t.Fatalf("%s has no %q", path, start)
	}
	text, _, _ := strings.Cut(rest, end)
	return text
}

// documented returns the names in the first column of the table under a heading. Their capitals stand for any text.
func documented(t *testing.T, heading string) (names []string) {
	for line := range strings.Lines(section(t, "docs/architecture.md", "\n### "+heading+"\n", "\n#")) {
		if strings.HasPrefix(line, "| `") {
			for name := range strings.SplitSeq(strings.Split(line, "|")[1], ",") {
				names = append(names, strings.Trim(name, " `"))
			}
		}
	}
	if len(names) == 0 {
		t.Fatalf("there is no table under %q", heading)
	}
	return names
}

// compare fails for a documented name that nothing stored fits, and for a stored one that fits none. The longest fit counts.
func compare(t *testing.T, documented, stored []string, excused ...string) {
	t.Helper()
	stem := func(name string) string { return strings.TrimRight(name, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") }
	found := map[string]bool{}
	for _, name := range stored {
		best := ""
		for _, d := range documented {
			if fits := name == d || stem(d) != d && strings.HasPrefix(name, stem(d)); fits && len(stem(d)) > len(best) {
				best = stem(d)
			}
		}
		if found[best] = true; best == "" {
			t.Errorf("the fixture has %q, and the table does not", name)
		}
	}
	for _, d := range documented {
		if !found[stem(d)] && !slices.Contains(excused, d) {
			t.Errorf("the table has %s, and the fixture does not", d)
		}
	}
}

func TestTheFixtureHasEachKindOfKey(t *testing.T) {
	var names []string
	for key := range storedKeys(t) {
		names = append(names, unprefixed(key))
	}
	compare(t, documented(t, "Keys"), names, "sweep", "sweep:GROUP", "stats") // these are gone seconds after their process
}

func TestTheFixtureHasEachField(t *testing.T) {
	for kind, heading := range map[record.Kind]string{record.Conversation: "A conversation", record.User: "A user's index"} {
		t.Run(heading, func(t *testing.T) {
			var names []string
			for key, fields := range storedKeys(t) {
				for field := range fields {
					if strings.HasPrefix(unprefixed(key), string(kind)) {
						names = append(names, strings.TrimLeft(field, "0123456789")) // a piece starts with its number
					}
				}
			}
			compare(t, documented(t, heading), names)
		})
	}
}

func TestTheFixtureHasEachTagOfABody(t *testing.T) {
	const tokensTag = 31
	inBody, inToken := map[int64]string{}, map[int64]string{}
	for key, fields := range storedKeys(t) {
		if !strings.HasPrefix(unprefixed(key), string(record.Conversation)) {
			continue
		}
		body := tagged(t, record.Value(fields, "b"))
		maps.Copy(inBody, body)
		for rest := body[tokensTag]; rest != ""; {
			var token string
			token, rest = nextString(t, rest)
			maps.Copy(inToken, tagged(t, token[len(record.Hash{}):]))
		}
	}
	for function, stored := range map[string]map[int64]string{"func (b *Body) parts": inBody, "func (t *credential) parts": inToken} {
		var listed []int64
		for _, match := range regexp.MustCompile(`\{tag: (\d+),`).FindAllStringSubmatch(section(t, "internal/record/body.go", function, "\n}\n"), -1) {
			listed = append(listed, assert.Must(strconv.ParseInt(match[1], 10, 64)))
		}
		slices.Sort(listed)
		same(t, "the fixture's list of the tags in "+function, slices.Sorted(maps.Keys(stored)), listed)
	}
}

func tagged(t *testing.T, packed string) map[int64]string {
	fields := map[int64]string{}
	for packed != "" {
		tag, size := binary.Varint([]byte(packed))
		fields[tag], packed = nextString(t, packed[size:])
	}
	return fields
}

func nextString(t *testing.T, packed string) (value, rest string) {
	first, rest, ok := record.UnpackStrings(packed, 1)
	if !ok {
		t.Fatalf("%q starts with no string", packed)
	}
	return first[0], rest
}
