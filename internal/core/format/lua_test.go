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

const luaDir, luaOwner = "../store/lua/", "../store/lua/lib/format.lua"

func TestGoAndLuaAgreeOnTheirConstants(t *testing.T) {
	source, err := os.ReadFile(luaOwner)
	must(t, err)
	for pattern, want := range map[string]string{
		`(?:key, -|#text == |member, 1, )(\d+)`: strconv.Itoa(IDLength),
		`sub\(member, (\d+)\)`:                  strconv.Itoa(IDLength + 1),
		`\^\(\[1(\d)\]\)`:                       strconv.Itoa(version),
		`extended and '(\d+) %d`:                strconv.Itoa(version),
		`'HMGET', c.key, ('g.*')\)`:             fmt.Sprintf("'%s', '%s', '%s'", classField, ownRolesField, actorField),
		`'(\w)' \.\. class`:                     classField,
		`return \{('\w', .*)\}`:                 fmt.Sprintf("'%s', '%s'", Pending, Impersonation),
		`has_impersonated.*\n.*'(\w)'`:          impersonationField,
		`(?:read_holders.*\n.*|'e', |header, |'HDEL', c.key, )'([^kt])'`: holdersField,
		`'HMGET', c.key, ('l.*')\)`:                                      fmt.Sprintf("'%s', '%s', '%s', '%s'", tagPieces[0], classField, ownRolesField, actorField),
		`longest_hold\(\)\n  return (\d+)`:                               strconv.FormatInt(LongestHold.Milliseconds(), 10),
		`#labels, (\d+)`:                                                 strconv.Itoa(labelLength),
		`pcall\('HMGET', key, ('m', '.*)\)`:                              fmt.Sprintf("'%s', '%s', '%s'", headerField, endedField, keyField),
		`'(\w)' \.\. (?:c\.|seat\.)?id`:                                  seatPrefix,
		`'HMGET', c.key, ('t.*')\)`:                                      fmt.Sprintf("'%s', '%s'", tokenField, formerField),
		`'HDEL', key, ('i.*)`:                                            "'" + strings.Join(identityPieces[1:], "', '") + "')",
	} {
		matches := regexp.MustCompile(pattern).FindAllSubmatch(source, -1)
		if len(matches) == 0 {
			t.Errorf("format.lua has nothing like %s", pattern)
		}
		for _, m := range matches {
			if string(m[1]) != want {
				t.Errorf("format.lua has %s, where Go has %s", m[0], want)
			}
		}
	}
}

func TestOnlyOneLuaFileSpellsAField(t *testing.T) {
	scripts, _ := filepath.Glob(luaDir + "*.lua")
	library, _ := filepath.Glob(luaDir + "lib/*.lua")
	field, owned := regexp.MustCompile(`'[a-z]\d?'`), false
	for _, file := range append(scripts, library...) {
		source, err := os.ReadFile(file)
		must(t, err)
		if found := field.Find(source); filepath.ToSlash(file) == luaOwner {
			owned = found != nil
		} else if found != nil {
			t.Errorf("%s spells the field %s", file, found)
		}
	}
	if !owned {
		t.Error("the check finds no field even in format.lua")
	}
}
