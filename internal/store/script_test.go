package store

import (
	"errors"
	"io/fs"
	"regexp"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

// Script takes a function with all that follows it, so nothing else may stand between them.
func TestTheLibraryHoldsOnlyFunctions(t *testing.T) {
	files, err := fs.Glob(luaFiles, "lua/lib/*.lua")
	assert.OK(t, err)
	allowed, functions := regexp.MustCompile(`^(local function \w+\(|end\n|--|\s)`), 0
	for _, file := range files {
		source, err := luaFiles.ReadFile(file)
		assert.OK(t, err)
		for line := range strings.Lines(string(source)) {
			if !allowed.MatchString(line) {
				t.Errorf("%s has, outside a function: %s", file, line)
			}
		}
		functions += strings.Count(string(source), "\nlocal function ")
	}
	if functions != len(library) || functions == 0 {
		t.Errorf("the files have %d functions, and the library %d", functions, len(library))
	}
}

// Redis would refuse such a call, but only when it comes to it, halfway through a script.
func TestASharedFunctionComesAfterThoseThatItCalls(t *testing.T) {
	for i, f := range library {
		for _, later := range library[i+1:] {
			if regexp.MustCompile(`[^\w.]` + later.name + `\(`).MatchString(f.source) {
				t.Errorf("%s calls %s, which comes later", f.name, later.name)
			}
		}
	}
}

func TestAMalformedReplyIsAnError(t *testing.T) {
	id, start := string(record.NewID("alice")), new(Call)
	new(Store).awaitStart(start, new(started))
	for _, tc := range []struct {
		reply     func(*record.Words)
		sound     string
		malformed []string
	}{
		{nil, "ended " + id + " logout - ok",
			[]string{"", "fine", "ok 1", "ended ok", "ended ? logout - ok", "ended " + id + " logout -", "need", "need ?", "again ?", "exists", "over", "limit 3"}},
		{start.Reply, "ok 5 0", []string{"ok", "ok 5", "ok x 0", "ok -5 0", "ok 5 0 0", "ok 5e3 0", "ok  5 0", "ok 281474976710656 0"}},
	} {
		c := &Call{Reply: tc.reply}
		if _, err := c.decode(tc.sound); err != nil {
			t.Errorf("%q gave %v", tc.sound, err)
		}
		for _, text := range tc.malformed {
			if ends, err := c.decode(text); !errors.Is(err, record.ErrDamaged) || len(ends) > 0 {
				t.Errorf("%q gave %v, %v", text, ends, err)
			}
		}
	}
}
