package main

import (
	"bytes"
	"encoding/json"
	"math"
	"strconv"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func harmless(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) })
}

func TestStoredTextCannotReachTheTerminal(t *testing.T) {
	t.Parallel()
	const odd = "a\x1b[2J\u009b31m\x9b\x7f\r\nforged\t\u202e\x00\U000e0001"
	s := newSite(t, redistest.Start(t), registry.Config{})
	_, c, err := s.reg.Conversations.Create(t.Context(), identity.Identity{
		UserID: odd, Roles: []string{odd}, Memberships: []identity.Membership{{Type: "member", Group: odd}},
		Subject: identity.Subject{Principals: []identity.Principal{{Kind: odd, Name: odd}}, Data: map[string]string{odd: odd}},
	}, registry.WithDevice(registry.Device{Name: odd, UserAgent: odd, Address: odd}))
	assert.OK(t, err)
	assert.OK(t, registry.Attr[map[string]string](odd).Set(t.Context(), c, map[string]string{odd: odd}))

	quoted := decoded[[]userView](s.run(0, "list", "identities", "--json"))[0].Quoted
	ran := []*process{s.start("watch", "--count", "1").await("watching"), s.start("watch", "--count", "1", "--json").await("watching")}
	for _, args := range [][]string{
		{"list", "conversations"}, {"list", "identities"}, {"show", "conversation", string(c.ID), "--values"}, {"show", "identity", "--quoted", quoted},
	} {
		ran = append(ran, s.run(0, args...).says(quoted), s.run(0, append(args, "--json")...))
		decoded[any](ran[len(ran)-1])
	}
	ran = append(ran, s.run(exitNotFound, "show", "identity", odd+"x"), s.run(0, "revoke", "user", "--quoted", quoted))
	for _, p := range ran {
		if <-p.done; !harmless(p.text()) || strings.Contains(p.text(), "\nforged") || !strings.Contains(p.text(), "forged") {
			t.Errorf("%q printed %q", p.args, p.text())
		}
	}
}

func FuzzStoredText(f *testing.F) {
	for _, seed := range []string{"alice", "-", `"a"`, "(anonymous)", " a", "\x1b[0m", "\xff", "\ufffd", "\u2028", "山田", "\xdd\xff\xff\xff\xff"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		shown := stored(text)
		back, err := strconv.Unquote(shown)
		if shown[0] != '"' {
			back, err = shown, nil
		}
		if err != nil || back != text || printable(shown) != shown {
			t.Errorf("%q is shown as %q", text, shown)
		}
		var b bytes.Buffer
		out := &output{w: &b}
		out.json(text)
		if err := json.Unmarshal(b.Bytes(), &back); err != nil || utf8.ValidString(text) && back != text {
			t.Errorf("%q is written as %q", text, &b)
		}
		attr := viewAttribute(text, "p"+text, true)
		out.json(attr)
		out.table([][]string{{text, attr.text}})
		if out.err != nil || !harmless(b.String()) || strings.Count(b.String(), "\n") != 3 {
			t.Errorf("%q printed %q, %v", text, &b, out.err)
		}
	})
}

func TestWideCharactersKeepATableAligned(t *testing.T) {
	var b strings.Builder
	(&output{w: &b}).table([][]string{{"山田", "1"}, {"e\u0301", "2"}})
	if want := "山田  1\ne\u0301     2\n"; b.String() != want {
		t.Errorf("got %q, want %q", &b, want)
	}
}

type jsonCodec struct{}

func (jsonCodec) Marshal(v any) ([]byte, error)      { return json.Marshal(v) }
func (jsonCodec) Unmarshal(data []byte, v any) error { return json.Unmarshal(data, v) }

func TestValuesShowOnlyOnRequest(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	secret, err := codec.NewSecret(bytes.Repeat([]byte("0123456789abcdef"), 2))
	assert.OK(t, err)
	ring, err := codec.NewKeyRing(codec.Key{ID: "1", Secret: secret})
	assert.OK(t, err)
	type card struct{ Number string }
	for _, tc := range []struct {
		cfg  registry.Config
		want []string
	}{
		{registry.Config{}, []string{`{"Number":"s3cret-card"}`, "refresh = s3cret-refresh"}},
		{registry.Config{Codec: jsonCodec{}}, []string{`(text) {"Number":"s3cret-card"}`}},
		{registry.Config{KeyRing: ring}, []string{"Subject (encrypted)", " (encrypted)"}},
	} {
		s := newSite(t, server, tc.cfg)
		_, c, err := s.reg.Conversations.Create(t.Context(), identity.Identity{
			UserID: "alice", Subject: identity.Subject{Data: map[string]string{"refresh": "s3cret-refresh"}},
		})
		assert.OK(t, err)
		assert.OK(t, registry.Attr[card]("card").Set(t.Context(), c, card{"s3cret-card"}))
		id := string(c.ID)
		s.run(0, "show", "conversation", id).says("card").lacks("s3cret")
		s.run(0, "show", "conversation", id, "--json").says(`"name":"card"`).lacks("s3cret", `"raw"`)
		s.run(0, "show", "conversation", id, "--values").says(tc.want...)
		s.run(0, "show", "identity", "alice", "--json").says(id).lacks("s3cret")
		s.run(0, "list", "conversations", "--json").says(id).lacks("s3cret")
		s.run(0, "revoke", "conversation", id)
	}
}

func TestValuesThatJSONCannotHoldAreStillShown(t *testing.T) {
	raw, err := codec.Msgpack{}.Marshal(map[int][]float64{7: {math.NaN(), 1.5}})
	assert.OK(t, err)
	if _, text := decode(raw); text != `{"7":["NaN",1.5]}` {
		t.Errorf("got %s", text)
	}
	if _, text := decode([]byte{0xc1}); text != "(base64) wQ==" {
		t.Errorf("got %s", text)
	}
}

func TestATokenIsNeverEchoed(t *testing.T) {
	t.Parallel()
	s := newSite(t, redistest.Start(t), registry.Config{})
	token, c := s.login("alice")
	_, secret, _ := strings.Cut(string(token), ".")
	for command, code := range map[string]int{
		"show conversation TOKEN": 0, "show conversation __Host-session=TOKEN;": 0, "show conversation SECRET": exitUsage,
		"TOKEN": exitUsage, "show TOKEN": exitUsage, "revoke TOKEN": exitUsage, "stats TOKEN": exitUsage, "help TOKEN": 0,
		"show identity TOKEN": exitUsage, "revoke user TOKEN": exitUsage, "list conversations --user TOKEN": exitUsage,
		"stats --TOKEN": exitUsage, "stats --timeout TOKEN": exitUsage, "stats --redis TOKEN": exitUsage,
		"stats --prefix TOKEN": exitUsage, "completion bash TOKEN": exitFailed,
	} {
		args := strings.Fields(strings.NewReplacer("TOKEN", string(token), "SECRET", "x"+secret).Replace(command))
		s.run(code, args...).lacks(secret[:12])
	}
	if s.run(0, "revoke", "conversation", string(token)).says(string(c.ID)).lacks(secret[:12]); s.live(token) {
		t.Error("the token's conversation is still live")
	}
}

// Every run is searched for the password by exits.
func TestNoMessageHoldsThePassword(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--requirepass", "another")
	s := &site{t: t, url: "redis://:hunter2@" + server.Addr()}
	for command, code := range map[string]int{
		"stats": exitFailed, "doctor": exitUnhealthy, "doctor --json": exitUnhealthy, "--help": 0, "stats --help": 0,
		"URL stats": exitUsage, "stats URL": exitUsage, "stats -redis=URL": exitUsage, "stats -redis URL": exitUsage,
		"stats --url=URL": exitUsage, "stats ---redis=URL": exitUsage, "stats --json=URL": exitUsage, "stats --prefix URL": exitUsage,
		"stats --redis URL/x": exitUsage, "doctor --redis URL:%zz": exitUsage, "stats --redis URL --help": 0,
	} {
		s.run(code, strings.Fields(strings.ReplaceAll(command, "URL", s.url))...)
	}
}

func TestAnAzureConnectionStringGetsTheURLToWrite(t *testing.T) {
	for _, text := range []string{"127.0.0.1:1,password=hunter2=,ssl=True,abortConnect=False", "127.0.0.1:1, ssl=True, Password=hunter2"} {
		for _, command := range []string{"stats", "doctor", "serve"} {
			const want = "Azure connection string; write rediss://:PASSWORD@127.0.0.1:1,"
			(&site{t: t}).run(exitUsage, command, "--redis", text).says(want)
			(&site{t: t, url: text}).run(exitUsage, command).says(want)
		}
		assert.Equal(t, "the password in a message", strings.Contains(scrub(text), "hunter2"), false)
	}
}

func TestBadUsageIsNamed(t *testing.T) {
	s := &site{t: t} // with no URL, so nothing is dialled
	for command, want := range map[string]string{
		"stats": "ROLLCALL_REDIS", "stats --redis=": "--redis is empty", "stats --redis": "needs a value", "acl --prefix=": "--prefix is empty",
		"acl --prefix a{b": "brace", "stats --timeout 5": "such as 5s", "stats --jsno": "unknown flag --jsno",
		"revoke": "conversation, user, everyone", "revoke user": "takes 1 argument", "revoke user alice bob": "got 2",
		"list conversations --user=": "empty", "list identities --limit -1": "negative", "watch --count -1": "negative",
		"show identity --quoted alice": "as a table shows it", "revoke user alice --except 7": "not a conversation ID",
	} {
		s.run(exitUsage, strings.Fields(command)...).says(want, "--help")
	}
}
