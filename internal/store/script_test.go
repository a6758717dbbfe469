package store

import (
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/internal/format"
)

func TestTheLibraryHoldsOnlyFunctions(t *testing.T) {
	files, err := fs.Glob(luaFiles, "lua/lib/*.lua")
	must(t, err)
	ofFormat, err := fs.Glob(luaFiles, "lua/lib/format/*.lua")
	must(t, err)
	allowed, functions := regexp.MustCompile(`^(local function \w+\(|end\n|--|\s)`), 0
	for _, file := range append(files, ofFormat...) {
		source, err := luaFiles.ReadFile(file)
		must(t, err)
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
	for i, function := range library {
		for _, later := range library[i+1:] {
			if name, _, _ := strings.Cut(later, "("); regexp.MustCompile(`\b` + name + `\(`).MatchString(function) {
				t.Errorf("%.20s calls %s, which comes later", function, name)
			}
		}
	}
}

func TestEachScriptNamesTheKeysAndArgumentsThatItsRequestSends(t *testing.T) {
	s, ref := storeOn(t, onMiniredis(t)), format.Ref{ID: format.NewID("alice"), User: "alice"}
	common := s.shardCall(nil, 0)
	declaration := regexp.MustCompile(`local ([\w,\s]+) = own\((KEYS|ARGV), (\d+)\)`)
	for name, req := range map[string]request{ // each with empty lists
		"create": Login{Draft: format.Draft{ID: ref.ID}}, "renew": renewRequest{Ref: ref},
		"write": writeRequest{Ref: ref}, "rotate": rotateRequest{Ref: ref}, "end": endRequest{}, "identity": identityRequest{},
		"claim": claimRequest{}, "settle": settleRequest{lease: &Lease{}}, "stats": statsRequest{},
		"share": shareRequest{}, "roster": rosterRequest{}, "revocations": revocationsRequest{},
		"edit": &Edit{Edit: new(format.Edit), ref: ref},
	} {
		c, source := req.encode(s), lua(name)
		sent, declared := map[string]int{"KEYS": len(c.Keys) - len(common.Keys), "ARGV": len(c.Args) - len(common.Args)}, 0
		for _, m := range declaration.FindAllStringSubmatch(source, -1) {
			n := sent[m[2]]
			if names := strings.Count(m[1], ",") + 1; m[3] != fmt.Sprint(n) || names != n && names != n+1 {
				t.Errorf("%s.lua has %q, and Go sends %d", name, m[0], n)
			}
			declared += n
		}
		if declared != sent["KEYS"]+sent["ARGV"] || strings.Contains(source, "ARGV[") || strings.Contains(source, "KEYS[") {
			t.Errorf("%s.lua does not name its keys and arguments at its top", name)
		}
	}
}

func TestAMalformedReplyIsAnError(t *testing.T) {
	id := string(format.NewID("alice"))
	lease := func() reply {
		return &Lease{claimRequest: claimRequest{users: map[format.ID]string{format.ID(id): "alice"}}}
	}
	for _, tc := range []struct {
		reply     func() reply
		sound     string
		malformed []string
	}{
		{func() reply { return nil }, "ended " + id + " logout ok",
			[]string{"", "fine", "ok 1", "ended ok", "ended ? logout ok", "ended " + id + " logout", "need", "need ?", "again ?", "exists", "over", "limit 3"}},
		{func() reply { return new(createReply) }, "ok 5 0", []string{"ok", "ok 5", "ok x 0", "ok -5 0", "ok 5 0 0", "ok 5e3 0", "ok  5 0"}},
		{func() reply { return new(renewReply) }, "ok 5", []string{"ok", "ok ", "ok 281474976710656"}},
		{func() reply { return new(pointReply) }, "ok " + id, []string{"ok ?", "ok " + id + " " + id}},
		{func() reply { return new(Stats) }, "ok 1 2 3 4 5 6", []string{"ok 1 2 3 4 5", "ok 1 2 3 4 5 nan"}},
		{func() reply { return settleReply{} }, "ok " + id + " lost", []string{"ok " + id, "ok " + id + " done"}},
		{lease, "ok 0 " + id + " idle 5 1 1 9 0", []string{"ok", "ok 0 " + id + " idle 5 1 1 9", "ok 0 " + string(format.NewID("bob")) + " idle 5 1 1 9 0"}},
	} {
		if _, err := new(call).decode(tc.sound, tc.reply()); err != nil {
			t.Errorf("%q gave %v", tc.sound, err)
		}
		for _, text := range tc.malformed {
			if ends, err := new(call).decode(text, tc.reply()); !errors.Is(err, format.ErrDamaged) || len(ends) > 0 {
				t.Errorf("%q gave %v, %v", text, ends, err)
			}
		}
	}
}
