package store

import (
	"embed"
	"regexp"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/internal/link"
)

//go:embed lua
var luaFiles embed.FS

func lua(name string) string {
	source, _ := luaFiles.ReadFile("lua/" + name + ".lua") // a test runs every script
	return string(source)
}

var (
	createScript, admitScript, pointScript = Script(lua("create")), Script(lua("admit")), Script(lua("point"))
	writeScript, updateScript, renewScript = Script(lua("write")), Script(lua("update")), Script(lua("renew"))
	endScript, endAnonymousScript          = Script(lua("end")), Script(lua("end_anonymous"))
	identityScript, revocationsScript      = Script(lua("identity")), Script(lua("revocations"))
	dropScript, upgradeScript              = Script(lua("drop")), Script(lua("upgrade"))
)

// A function is one that scripts share.
type function struct {
	name, source string
	words        []string
}

// library has each function after those that it calls.
var library = functionsIn(
	lua("lib/call"), lua("lib/pieces"), lua("lib/conversation"), lua("lib/user"), lua("lib/order"),
	lua("lib/seats"), lua("lib/login"), lua("lib/tags"), lua("lib/ending"), lua("lib/admission"),
)

var luaComment = regexp.MustCompile(`--.*`)

func functionsIn(files ...string) (functions []function) {
	const start = "\nlocal function "
	for _, file := range files {
		for _, rest := range strings.Split(luaComment.ReplaceAllString(file, ""), start)[1:] {
			name, _, _ := strings.Cut(rest, "(")
			functions = append(functions, function{name, start + rest, wordsIn(rest)})
		}
	}
	return functions
}

func wordsIn(code string) []string {
	return strings.FieldsFunc(code, func(r rune) bool { return (r < 'a' || r > 'z') && r != '_' && r != '.' })
}

// Script returns a script with the functions that it calls, from lua/lib and from any further
// libraries. It gets no others, as Redis builds each function anew on every run.
func Script(source string, libraries ...string) *link.Script {
	used := wordsIn(luaComment.ReplaceAllString(source, ""))
	for _, f := range slices.Backward(slices.Concat(library, functionsIn(libraries...))) {
		if slices.Contains(used, f.name) {
			source, used = f.source+source, append(used, f.words...)
		}
	}
	return link.NewScript(source)
}
