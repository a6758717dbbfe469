package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/rollcall/rollcall/cmd/internal/serve"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const anyPorts = "serve --listen 127.0.0.1:0 --private-listen 127.0.0.1:0 "

func TestServeRunsOnTheDocumentedACLUntilItIsInterrupted(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := newSite(t, server, registry.Config{})
	s.as(decoded[[]string](s.run(0, "acl", "--json")), server)
	p := s.start(strings.Fields(anyPorts + "--log-logouts --json --timeout 30s")...).await(`"msg":"serve: ready"`)
	_, c := s.login("alice")
	assert.OK(t, s.reg.Conversations.End(t.Context(), c.ID))
	p.await(`"conversation":"` + string(c.ID))
	p.interrupt()
	p.exits(0).says("serve: stopped").lacks(`"ERROR"`)

	s.run(exitUsage, strings.Fields(anyPorts+"--timeout 30s --max-per-user 100001")...).says("--max-per-user is 100001", "rollcall serve --help")
}

func TestServeNamesABadSettingBeforeItConnects(t *testing.T) {
	s := &site{t: t, url: filepath.Join(t.TempDir(), "none.sock")}
	for flags, want := range map[string]string{
		"--redis redis://:hunter2@127.0.0.1:0":                             "--redis has a password",
		"--redis redis+sentinel://127.0.0.1:0/m?sentinel_password=hunter2": "--redis has a password",
		"--webhook hunter2":       "--webhook takes NAME=URL",
		"--lifetime hunter2":      "--lifetime takes a duration",
		"--client-secret=hunter2": "unknown flag --client-secret",
	} {
		s.run(exitUsage, strings.Fields(anyPorts+flags)...).says(want)
	}
}

func TestServesManualHasEveryFlag(t *testing.T) {
	manual, err := os.ReadFile(testenv.Checkout() + "/docs/serve.md")
	assert.OK(t, err)
	_, reference, _ := strings.Cut(string(manual), "## Settings")
	serve.NewSettings().Flags.VisitAll(func(f *pflag.Flag) {
		if !strings.Contains(reference, "`--"+f.Name+"`") && !strings.Contains(reference, "`--"+f.Name+" ") {
			t.Errorf("docs/serve.md lacks --%s", f.Name)
		}
	})
}
