package main

import (
	"bytes"
	"encoding/base64"
	"os/user"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/cmd/rollcall/acl"
	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/redisurl"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// keepHistory runs a Log with the shell's rights, and returns a function that waits for a conversation's entry.
func (s *site) keepHistory() (await func(*registry.Conversation)) {
	client := assert.Must(redisurl.Connect(s.t.Context(), s.url))
	s.t.Cleanup(func() { _ = client.Close() })
	log := assert.Must(history.New(s.reg, client, history.Config{}))
	assert.OK(s.t, log.Enrol(s.t.Context()))
	testenv.Background(s.t, log.Run)
	return func(c *registry.Conversation) {
		testenv.Eventually(s.t, "the entry", func() bool {
			return client.Exists(s.t.Context(), s.reg.KeyFor(c.Identity.UserID, "h:"+string(c.ID))).Val() == 1
		})
	}
}

func TestHistorySaysWhoEndedALoginAndKeepsTextAsText(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := newSite(t, server, registry.Config{})
	s.as(acl.MinimalRule("shop"), server)
	token, c := s.login("alice", registry.WithDevice(registry.Device{UserAgent: "evil\x1b[2J\u202e", Address: "192.0.2.1"}))
	s.run(0, "history", "alice").says("live", "no history is being kept")
	await := s.keepHistory()
	assert.OK(t, c.UsedFrom(t.Context(), registry.Device{Address: "2001:db8::1"}), s.reg.Identities.Register(t.Context(), identity.Identity{UserID: "alice", Roles: []string{"admins"}}))

	s.run(exitUsage, "revoke", "user", "alice", "--note", strings.Repeat("x", 1025)).says("--note may have 1024 bytes")
	s.run(0, "revoke", "user", "alice", "--by", "dana", "--note", "leaked\n"+string(token)+"\x1b[31m")
	await(c)
	s.login("alice")
	by, note := "operator:dana ("+assert.Must(user.Current()).Username+"@", `"leaked\n`+string(c.ID)+`\x1b[31m"`
	for _, args := range [][]string{{"history", "alice"}, {"history", "alice", "--trail"}} {
		s.run(0, args...).says("revoked", by, note, "192.0.2.1", "2001:db8::1", `"evil\x1b[2J\u202e"`).lacks("\x1b", "\u202e", string(token), "no history")
	}
	s.run(0, "history", "alice", "--trail").says("roles gained admins lost users, member:/staff")
	s.run(exitNotFound, "show", "conversation", string(c.ID)).says("Ended by "+by, "Note "+note)

	entries := decoded[[]entryView](s.run(0, "history", "alice", "--json").lacks("\x1b", "\u202e"))
	if len(entries) != 2 || !entries[0].Live || entries[1].ID != c.ID || len(entries[1].Devices) != 2 || entries[1].Events[0].Gained.Roles[0] != "admins" {
		t.Errorf("the entries are %+v", entries)
	}

	s.run(exitNotFound, "history", "alicia").says("has no history")
	s.run(exitNotFound, "remove", "history", "alicia", "--yes").says("nothing was erased")
	s.stdin = "no\n"
	s.run(exitFailed, "remove", "history", "alice").says("nothing was erased")
	s.run(0, "remove", "history", "alice", "--yes").says("Erased the history of alice", "1 conversation still live")
	s.run(0, "history", "alice").lacks(string(c.ID))
}

func TestASealedHistoryNeedsTheAppsKeys(t *testing.T) {
	t.Parallel()
	secret := bytes.Repeat([]byte{7}, 32)
	s := newSite(t, redistest.Start(t), registry.Config{KeyRing: assert.Must(codec.NewKeyRing(codec.Key{ID: "k1", Secret: assert.Must(codec.NewSecret(secret))}))})
	await := s.keepHistory()
	_, c := s.login("alice")
	s.run(0, "revoke", "conversation", string(c.ID), "--note", "a reason")
	await(c)
	s.run(exitIncomplete, "history", "alice").says("it is encrypted", "$ROLLCALL_KEYS").lacks("a reason")
	s.keys = "k1:" + base64.StdEncoding.EncodeToString(secret)
	s.run(0, "history", "alice").says("a reason")
}
