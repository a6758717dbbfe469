package serve

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestAFlagAndAVariableGoBeforeTheFile(t *testing.T) {
	config := file(t, "lifetime: 1h\nidle-timeout: 1m\nretention: 2h\nattribute: [cart, \"a b\"]\nbearer: yes\ncallers-file: callers\n")
	assert.OK(t, os.WriteFile(filepath.Join(filepath.Dir(config), "callers"), []byte("a:"+callerSecret), 0o600))
	s, err := configure(t, new(testenv.Log), variables{"ROLLCALL_CONFIG": config, "ROLLCALL_RETENTION": "3h"}, "--idle-timeout=5m")
	assert.OK(t, err)
	got := s.settings.Registry
	assert.Equal(t, "settings", fmt.Sprintf("%v %v %v %q %v %d", got.Lifetime, got.IdleTimeout, got.Retention, s.settings.attributes, s.settings.sessions.Bearer, len(s.callers)),
		`1h0m0s 5m0s 3h0m0s ["cart" "a b"] true 1`)
}

// The manual's example is what people start from.
func TestTheManualsFileIsAccepted(t *testing.T) {
	_, text, _ := strings.Cut(string(assert.Must(os.ReadFile(filepath.Join(testenv.Checkout(), "docs", "serve.md")))), "```yaml\n")
	text, _, _ = strings.Cut(text, "```")
	s, err := configure(t, new(testenv.Log), variables{"ROLLCALL_STAFF_CLIENT_SECRET": secretWord + "1", "ROLLCALL_PARTNERS_CLIENT_SECRET": secretWord + "2"}, "--config", file(t, text))
	assert.OK(t, err)
	var got []string
	for _, p := range s.settings.providers {
		got = append(got, p.cfg.RedirectURL, p.cfg.ClientSecret.Reveal(), fmt.Sprint(p.cfg.Scopes))
	}
	assert.Equal(t, "providers", strings.Join(got, " "),
		"https://auth.example.com/.rollcall/callback/staff hunter221 [] https://auth.example.com/.rollcall/callback/partners hunter222 [email]")
}

func TestABadFileIsNamedWithItsLine(t *testing.T) {
	const site = "public-url: https://127.0.0.1\n"
	const corp = site + "providers:\n  corp:\n    issuer: https://127.0.0.1\n    client-id: a\n"
	for text, want := range map[string]string{
		"# nothing\n":                                 "has no settings",
		"bearer: true\n\tlifetime: 1h":                "line 2",
		"ROLLCALL_KEYS=1:" + key:                      "line 1: write each setting as NAME: VALUE",
		"bearer: true\nlifetme: 1h":                   `line 2: "lifetme" is no setting`,
		"idle_timeout: 1h":                            "line 1: write idle-timeout, not idle_timeout",
		"hosts: [a]":                                  "line 1: write host, not hosts",
		"host: a\nhost: b":                            "line 2: host is also on line 1",
		"\nlifetime: 30":                              "line 2: lifetime takes a value such as 12h",
		"\nlifetime: 0s":                              "line 2: --lifetime must be above zero",
		"\n\nmax-per-user: 100001":                    "line 3: --max-per-user is 100001",
		"allow: role=night\u00a0shift":                `line 1: the value has the character "\u00a0"`,
		"client-id: “shop”":                           "line 1: the value has the character",
		"cookie-name:":                                "line 1: one value is needed",
		"cookie-name: [a, b]":                         "line 1: one value is needed",
		"attribute:\n- a\n- b: c":                     "line 3: one value is needed",
		"bearer: true\n---\nlifetime: 1h":             "line 2: a second document",
		"client-secret: " + secretWord:                "line 1: this file holds no secret",
		"#" + strings.Repeat("x", maxConfig):          "more than 1048576 bytes",
		"providers:\n- issuer: a":                     "line 2: write each setting as NAME: VALUE",
		"providers:\n  Corp: {}":                      "line 2: a provider's name",
		corp:                                          "line 4: --issuer needs --allow",
		corp + "    allow: role=a":                    "line 6: --allow role=... needs --roles-claim",
		corp + "    allow: domain=@example.com":       "line 6: --allow has",
		corp + "    listen: a":                        `line 6: "listen" is no setting here`,
		corp + "    client-secret: " + secretWord:     "line 6: this file holds no secret",
		corp + "    client-secret-file: none":         "line 6: client-secret-file: no such file",
		corp + "    allow: user=a, user=b":            "line 6: --allow has \"user=a, user=b\", which looks like several rules",
		"client-id: ${ID}":                            "line 1: the value has a placeholder",
		corp + "cookie-domain: test":                  "line 6: --cookie-domain needs a domain with a dot",
		corp + "    allow: everyone\n    scope: a b":  "line 7: --scope has",
		corp + "host: wiki.example.com":               "line 6: --host needs a URL",
		corp + "host: https://*.example.com":          "line 6: --host takes no wildcard",
		corp + "cookie-domain: example.com":           "line 6: --cookie-domain does not have the host",
		site + "providers: {corp: {allow: everyone}}": "line 2: --client-id is required",
		site + "allow: everyone":                      "line 2: --allow needs --issuer",
	} {
		s, err := configure(t, new(testenv.Log), nil, "--config", file(t, text))
		if err == nil {
			client := redis.NewClient(&redis.Options{Network: "unix", Addr: filepath.Join(t.TempDir(), "none")})
			err = errors.Join(s.open(client), client.Close())
		}
		if _, ok := errors.AsType[*SettingError](err); !ok || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secretWord) {
			t.Errorf("%.100q: got %v, want %q", text, err, want)
		}
	}
}
