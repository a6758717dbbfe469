package registry_test

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
)

func TestATokenIsSafeInACookieAndPrintsAsAPlaceholder(t *testing.T) {
	reg, _ := registrytest.New(t, registry.Config{})
	token, c, err := reg.Conversations.Create(t.Context(), alice)
	must(t, err)
	secret, ok := strings.CutPrefix(string(token), string(c.ID)+".")
	if !ok || !regexp.MustCompile(`^[\w-]{43}$`).MatchString(secret) {
		t.Fatalf("token = %q", string(token))
	}

	var out bytes.Buffer
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%d"} {
		fmt.Fprintf(&out, verb+verb+verb, token, &token, struct{ T []registry.Token }{[]registry.Token{token}})
	}
	slog.New(slog.NewTextHandler(&out, nil)).Info("", "token", token)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("", "token", token)
	if strings.Contains(out.String(), secret) || strings.Count(out.String(), "[redacted]") != 20 {
		t.Errorf("printed as %s", &out)
	}
}

// FuzzToken overwrites part of a real token, so that inputs get past the check
// of its form.
func FuzzToken(f *testing.F) {
	reg, _ := registrytest.New(f, registry.Config{})
	issued, c, err := reg.Conversations.Create(f.Context(), alice)
	must(f, err)
	f.Add(uint8(0), uint8(0), "")
	f.Add(uint8(0), uint8(255), "")
	f.Add(uint8(0), uint8(2), "{}")
	f.Add(uint8(18), uint8(1), "\x00")
	f.Add(uint8(18), uint8(255), "")
	f.Add(uint8(61), uint8(1), "=")
	f.Fuzz(func(t *testing.T, at, cut uint8, text string) {
		from := min(int(at), len(issued))
		token := issued[:from] + registry.Token(text) + issued[min(from+int(cut), len(issued)):]
		got, err := reg.Conversations.Get(t.Context(), token)
		if token == issued && (err != nil || got.ID != c.ID) {
			t.Fatalf("the issued token gave %v", err)
		}
		if _, explained := registry.EndReason(err); token != issued && (!errors.Is(err, registry.ErrNotFound) || explained) {
			t.Fatalf("%q gave %v", string(token), err)
		}
		if _, err := reg.Conversations.PeekID(t.Context(), registry.ID(token)); registry.ID(token) != c.ID && !errors.Is(err, registry.ErrNotFound) {
			t.Fatalf("as an ID, %q gave %v", string(token), err)
		}
	})
}
