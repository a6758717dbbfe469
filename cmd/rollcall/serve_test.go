package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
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

func TestTheReadmesPathForOtherLanguagesNeedsNothingElse(t *testing.T) {
	t.Parallel()
	(&site{t: t, url: "redis://127.0.0.1:0"}).run(exitUsage, strings.Fields(anyPorts+"--dev")...).says("unset $ROLLCALL_REDIS")
	p := (&site{t: t}).start(strings.Fields(anyPorts + "--dev --timeout 30s")...).await("serve: ready")
	found := regexp.MustCompile(`(?s)export ROLLCALL_MANAGER=(\S+).* listen=(\S+) private_listen=(\S+)`).FindStringSubmatch(p.text())

	readme := string(assert.Must(os.ReadFile(testenv.Checkout() + "/README.md")))
	_, script, _ := strings.Cut(readme, "export ROLLCALL_MANAGER=")
	_, script, _ = strings.Cut(script, "\n")
	script, _, _ = strings.Cut(script, "```")
	testenv.Program(t, "curl")
	testenv.Program(t, "jq")
	cmd := exec.Command("bash", "-euo", "pipefail", "-c", strings.NewReplacer("127.0.0.1:4180", found[2], "127.0.0.1:4181", found[3]).Replace(script))
	cmd.Env = append(os.Environ(), "ROLLCALL_MANAGER="+found[1])
	out, err := cmd.CombinedOutput()
	if want := regexp.MustCompile(`(?s)"active":true,"sub":"alice".*"conversations":\[\{.*"ended":1.*"active":false`); err != nil || !want.Match(out) {
		t.Errorf("%v\n%s", err, out)
	}
}
