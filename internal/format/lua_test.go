package format

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

const luaDir, luaOwner = "../store/lua/", "../store/lua/lib/format/"

// luaSource returns the Lua of one folder.
func luaSource(t *testing.T, dir string) (all []byte) {
	files, _ := filepath.Glob(dir + "*.lua")
	if len(files) == 0 {
		t.Fatal("no Lua in", dir)
	}
	for _, file := range files {
		source, err := os.ReadFile(file)
		must(t, err)
		all = append(all, source...)
	}
	return all
}

func TestGoAndLuaAgreeOnTheirConstants(t *testing.T) {
	source := luaSource(t, luaOwner)
	for pattern, want := range map[string]string{
		`(?:key, -|#text == |member, 1, )(\d+)`: strconv.Itoa(IDLength),
		`sub\(member, (\d+)\)`:                  strconv.Itoa(IDLength + 1),
		`\^\(\[1(\d)\]\)`:                       strconv.Itoa(version),
		`extended and '(\d+) %d`:                strconv.Itoa(version),
		`'HMGET', c.key, ('g.*')\)`:             fmt.Sprintf("'%s', '%s', '%s'", classField, ownRolesField, actorField),
		`'(\w)' \.\. class`:                     classField,
		`return \{('\w', .*)\}`:                 fmt.Sprintf("'%s', '%s'", Pending, Impersonation),
		`is_tied.*\n.*'(\w)'`:                   tieField,
		`has_impersonated.*\n.*'(\w)'`:          impersonationField,
		`(?:read_holders.*\n.*|'e', |header, |'HDEL', c.key, )'([^kt])'`: holdersField,
		`'HMGET', c.key, ('l.*')\)`:                                      fmt.Sprintf("'%s', '%s', '%s', '%s'", tagPieces[0], classField, ownRolesField, actorField),
		`longest_keep\(\)\n  return (\d+)`:                               strconv.FormatInt(longestKeep.Milliseconds(), 10),
		`#labels, (\d+)`:                                                 strconv.Itoa(labelLength),
		`pcall\('HMGET', key, ('m', '.*)\)`:                              fmt.Sprintf("'%s', '%s', '%s'", headerField, endedField, keyField),
		`'(\w)' \.\. (?:c\.|seat\.)?id`:                                  seatPrefix,
		`'HMGET', c.key, ('t.*')\)`:                                      fmt.Sprintf("'%s', '%s'", tokenField, formerField),
		`'HDEL', key, ('i.*)`:                                            "'" + strings.Join(identityPieces[1:], "', '") + "')",
	} {
		matches := regexp.MustCompile(pattern).FindAllSubmatch(source, -1)
		if len(matches) == 0 {
			t.Errorf("lib/format has nothing like %s", pattern)
		}
		for _, m := range matches {
			if string(m[1]) != want {
				t.Errorf("lib/format has %s, where Go has %s", m[0], want)
			}
		}
	}
}

func TestOnlyOneLuaFolderSpellsAField(t *testing.T) {
	field := regexp.MustCompile(`.*'[a-z]\d?'.*`)
	for _, dir := range []string{luaDir, luaDir + "lib/"} {
		if line := field.Find(luaSource(t, dir)); line != nil {
			t.Errorf("a file of %s spells a field: %s", dir, line)
		}
	}
	if !field.Match(luaSource(t, luaOwner)) {
		t.Error("the check finds no field even in lib/format")
	}
}
