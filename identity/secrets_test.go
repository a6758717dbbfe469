package identity_test

import (
	"encoding/gob"
	"encoding/hex"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/rollcall/rollcall/identity"
)

const secret = "hunter2"

// printed returns what fmt, slog and encoding/json make of v.
func printed(v any, moreVerbs ...string) string {
	var out strings.Builder
	for _, verb := range append(moreVerbs, "%v", "%+v", "%#v", "%x", "%d") {
		_, _ = fmt.Fprintf(&out, verb, v)
	}
	slog.New(slog.NewTextHandler(&out, nil)).Info("", "v", v)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("", "v", v)
	_ = json.NewEncoder(&out).Encode(v)
	return out.String()
}

func leaks(out string) bool {
	return strings.Contains(out, secret) || strings.Contains(out, hex.EncodeToString([]byte(secret)))
}

func TestAPasswordNeverPrintsOrSerialises(t *testing.T) {
	p := identity.NewPassword(secret)
	if p.Reveal() != secret || (identity.Password{}).Reveal() != "" {
		t.Fatal("Reveal does not return the secret")
	}
	type exported struct{ P identity.Password }
	type unexported struct{ p identity.Password }
	for _, v := range []any{p, &p, []identity.Credential{p}, exported{p}, &unexported{p}, map[string]any{"p": p}} {
		var out strings.Builder
		out.WriteString(printed(v, "%s", "%q", "%p", "%w"))
		_ = xml.NewEncoder(&out).Encode(v)
		_ = gob.NewEncoder(&out).Encode(v)
		_ = msgpack.NewEncoder(&out).Encode(v)
		if leaks(out.String()) {
			t.Errorf("%T shows the password: %s", v, out.String())
		}
	}
}

func TestLoggingAnIdentityShowsNoSubjectDataValues(t *testing.T) {
	who := identity.Identity{UserID: "alice", Subject: identity.Subject{Data: map[string]string{"upstream": secret}}}
	type event struct{ Who *identity.Identity }
	for _, v := range []any{who.Subject, who, &who, []identity.Identity{who}, event{&who}, struct{ identity.Identity }{who}} {
		if out := printed(v); leaks(out) || !strings.Contains(out, `"DataKeys":["upstream"]`) {
			t.Errorf("%T should show the key and not the value: %s", v, out)
		}
	}
}
