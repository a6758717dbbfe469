package registry_test

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const formatDoc = "../docs/architecture.md"

// The tables of the storage format, by the heading of their first column.
const keyTable, conversationTable, identityTable = "Key", "Field of a conversation", "Field of an identity hash"

// fleeting are the keys that last for seconds, and only while their instance runs.
var fleeting = []string{"in:HOLDER stream", "sweep string", "sweep:GROUP string", "stats string"}

func TestTheLatestFixtureHasWhatTheFormatsTablesHave(t *testing.T) {
	stored, documented := namesIn(readFixture(t, format2Path)), documentedNames(t)
	for _, table := range []string{keyTable, conversationTable, identityTable} {
		if len(documented[table]) == 0 {
			t.Fatalf("%s has no table headed %q", formatDoc, table)
		}
		unexplained := slices.Clone(stored[table])
		for _, name := range documented[table] {
			matches := patternOf(name).MatchString
			if !slices.ContainsFunc(stored[table], matches) && !slices.Contains(fleeting, name) {
				t.Errorf("%s lacks %q of the table %q", format2Path, name, table)
			}
			unexplained = slices.DeleteFunc(unexplained, matches)
		}
		if len(unexplained) > 0 {
			t.Errorf("the table %q of %s lacks %q", table, formatDoc, unexplained)
		}
	}
}

// namesIn returns the fields, and the keys with their types, by the table that they belong in.
func namesIn(file fixtureFile) map[string][]string {
	names, types := map[string][]string{}, map[string]string{"HSET": "hash", "ZADD": "sorted set", "SET": "string"}
	for _, words := range file {
		if types[words[0]] == "" {
			continue
		}
		_, key, _ := strings.Cut(words[1], "}:")
		names[keyTable] = append(names[keyTable], key+" "+types[words[0]])
		if table := map[string]string{"c:": conversationTable, "u:": identityTable}[key[:2]]; table != "" {
			names[table] = append(names[table], words[2])
		}
	}
	return names
}

// documentedNames returns the same from the first column of each table. Where a cell says
// "the same", it has the name of the row above, or any type.
func documentedNames(t *testing.T) map[string][]string {
	text, err := os.ReadFile(formatDoc)
	must(t, err)
	names, code := map[string][]string{}, regexp.MustCompile("`([^`]+)`")
	var table string
	var row [][]string
	for line := range strings.Lines(string(text)) {
		cells := strings.Split(strings.TrimPrefix(line, "| "), " | ")
		switch {
		case !strings.HasPrefix(line, "|"):
			table = ""
		case table == "":
			table = cells[0]
		case len(cells) > 1:
			if cells[0] != "the same" {
				row = code.FindAllStringSubmatch(cells[0], -1)
			}
			for _, name := range row {
				if table == keyTable {
					names[table] = append(names[table], name[1]+" "+strings.Replace(cells[1], "the same", "TYPE", 1))
				} else {
					names[table] = append(names[table], name[1])
				}
			}
		}
	}
	return names
}

// patternOf takes a word in capitals for a placeholder, and a digit for any piece.
func patternOf(name string) *regexp.Regexp {
	return regexp.MustCompile("^" + regexp.MustCompile(`[A-Z]+|\d`).ReplaceAllStringFunc(regexp.QuoteMeta(name), func(word string) string {
		switch word {
		case "DIGEST":
			return `[\w-]{32}`
		case "0", "7":
			return "[0-7]"
		}
		return ".+"
	}) + "$")
}
