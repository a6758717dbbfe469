package main

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func (s *site) pending(user string, opts ...registry.Option) registry.Token {
	token, _, err := s.reg.Conversations.CreatePending(s.t.Context(), identity.Identity{UserID: user}, opts...)
	assert.OK(s.t, err)
	return token
}

func (s *site) impersonate(actor registry.Token, user string, opts ...registry.Option) registry.Token {
	token, _, err := s.reg.Conversations.Impersonate(s.t.Context(), actor, identity.Identity{UserID: user}, opts...)
	assert.OK(s.t, err)
	return token
}

func idOf(token registry.Token) string { return string(token.ID()) }

// tenants is part of a shift, so that it runs on every kind of deployment. Nobody is logged in.
func tenants(t *testing.T, s *site) {
	acme := registry.WithTags("tenant:acme")
	ann, _ := s.login("ann", acme)
	s.login("ann", registry.WithTags("tenant:acme2"))
	ben, _ := s.login("ben", acme, registry.WithTags("plan:free"))
	admin, _ := s.login("root")
	pending, support := s.pending("cat", acme), s.impersonate(admin, "dan", acme)

	s.run(0, "list", "conversations", "--tag", "tenant:acme").
		says("USER ACTOR AGE", idOf(ann)+" ann -", idOf(ben)+" ben -", idOf(support)+" dan root").lacks(idOf(pending), idOf(admin))
	if rows := decoded[[]struct{ ID string }](s.run(0, "list", "conversations", "--tag", "tenant:acme", "--user", "ann", "--json")); len(rows) != 1 || rows[0].ID != idOf(ann) {
		t.Errorf("listed %v", rows)
	}
	s.run(0, "list", "conversations", "--tag", "plan:free").says("USER AGE")
	s.run(0, "count", "tag", "tenant:acme", "--json").says(`{"count":3}`)
	s.run(0, "count", "tag", "tenant", "--json").says(`{"count":0}`)
	if got := s.run(0, "count", "users").stdout.String(); got != "3\n" {
		t.Errorf("counted %q users", got)
	}
	s.run(0, "stats").says("Live conversations 5 ", "Pending logins 1")

	s.run(exitNotFound, "revoke", "tag", "tenant:Acme").says("nothing was revoked")
	s.run(0, "revoke", "tag", "tenant:acme").says("Revoked 4 conversations with the tag tenant:acme")
	if _, err := s.reg.Conversations.PeekPending(t.Context(), pending); err == nil || s.live(ann) || s.live(ben) || s.live(support) {
		t.Error("a conversation outlived the revocation of its tag")
	}
	s.run(0, "count", "users", "--json").says(`{"count":2}`)
	s.run(0, "stats", "--json").says(`"live":2,`, `"pending":0`)
}

func TestOnlyWhatTheRegistryOpensIsShownAsLive(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, tag := newSite(t, server, registry.Config{}), registry.WithTags("t")
	own, _ := s.login("alice", tag)
	pending := s.pending("alice", tag)
	s.pending("mallory")
	var orphans []string
	for admin, lose := range map[string]func(registry.Token){
		"gone": func(token registry.Token) { assert.OK(t, s.reg.Conversations.End(t.Context(), token.ID())) },
		"demoted": func(registry.Token) {
			assert.OK(t, s.reg.Identities.Register(t.Context(), identity.Identity{UserID: "demoted"}))
		},
		"evicted": func(token registry.Token) {
			assert.OK(t, server.Admin().Del(t.Context(), record.NewKeys("shop", 0).Conversation(record.ID(token.ID())).Name).Err())
		},
	} {
		token, _ := s.login(admin)
		id := idOf(s.impersonate(token, "alice", tag))
		s.run(0, "show", "conversation", id).says("State live", "User alice Actor "+admin+" Actor's conversation "+idOf(token)).lacks("Authenticated")
		s.run(0, "show", "identity", "alice", "--json").says(`"actor":{"user":"` + admin + `","conversation":"` + idOf(token) + `"}`)
		lose(token)
		s.run(exitNotFound, "show", "conversation", id, "--json").says(`"live":false`, `"reason":"revoked"`, `"actor":{"user":"`+admin)
		orphans = append(orphans, id)
	}

	for _, args := range [][]string{
		{"list", "conversations"}, {"list", "conversations", "--user", "alice"}, {"list", "conversations", "--tag", "t"}, {"show", "identity", "alice"},
	} {
		s.run(0, args...).says(idOf(own)).lacks(orphans...).lacks(idOf(pending), "mallory", "ACTOR")
	}
	s.run(0, "list", "identities").lacks("mallory")
	s.run(exitNotFound, "show", "identity", "mallory")
	s.run(0, "count", "tag", "t", "--json").says(`{"count":1}`)
	s.run(0, "stats", "--json").says(`"live":3,`, `"pending":2`) // alice, and two of the admins are still in the due set
	s.run(exitNotFound, "show", "conversation", idOf(pending)).says("State pending", "Expires")
	s.run(exitNotFound, "show", "conversation", idOf(pending), "--json").says(`"live":false,"pending":true`).lacks(`"reason"`)
	s.run(0, "revoke", "conversation", idOf(pending))
	s.run(exitNotFound, "show", "conversation", idOf(pending)).says("ended (revoked) while pending")

	for _, id := range orphans {
		if _, err := s.reg.Conversations.PeekID(t.Context(), registry.ID(id)); err == nil {
			t.Errorf("the registry opens %s", id)
		}
	}
}

func TestShowTellsHowALoginHasChanged(t *testing.T) {
	t.Parallel()
	s := newSite(t, redistest.Start(t), registry.Config{})
	alice, long := identity.Identity{UserID: "alice", Roles: []string{"billing"}}, time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC)
	token, _ := s.login("alice", registry.WithMethods("pwd"), registry.AuthenticatedAt(long), registry.WithLimit("browser", 3, registry.Reject))
	id := idOf(token)
	s.run(0, "show", "conversation", id).says("Class browser", "Authenticated 2020-01-02T03:04:05Z").lacks("Own roles", "Tags", "Actor")
	s.run(0, "show", "conversation", id, "--json").says(`"own_roles":false`, `"tags":[]`, `"pending":false`).lacks("actor")

	token, _, err := s.reg.Conversations.Reauthenticate(t.Context(), token, alice, registry.WithMethods("otp"))
	assert.OK(t, err)
	_, c, err := s.reg.Conversations.SetIdentity(t.Context(), token, alice, registry.WithTags("b", "a"))
	assert.OK(t, err)
	now := c.AuthenticatedAt()
	s.run(0, "show", "conversation", id).
		says("Roles billing", "Own roles true", "Tags a, b", "Authenticated "+timestamp(now), "Method otp "+timestamp(now), "Method pwd 2020-01-02T03:04:05Z")
	s.run(0, "show", "conversation", id, "--json").says(`"own_roles":true,"class":"browser","tags":["a","b"],"authenticated":"`+now.UTC().Format(time.RFC3339Nano),
		`{"name":"pwd","proved":"2020-01-02T03:04:05Z"}]`)

	token, _ = s.login("bob", registry.WithMethods("sso"), registry.AuthenticatedAt(time.Time{}))
	s.run(0, "show", "conversation", idOf(token)).says("Authenticated (time unknown) Method sso (time unknown)")
	s.run(0, "show", "conversation", idOf(token), "--json").says(`"methods":[{"name":"sso"}]`).lacks("authenticated")
}

func TestTagsActorsClassesAndMethodsStayText(t *testing.T) {
	t.Parallel()
	s := newSite(t, redistest.Start(t), registry.Config{})
	const odd = "a\x1b[2J\nState  live\u202e\u009b\x00\xff"
	admin, _ := s.login(odd, registry.WithTags(odd, "plain"), registry.WithMethods(odd), registry.WithLimit(odd, 1, registry.Reject))
	support, quoted := s.impersonate(admin, "alice", registry.WithTags(odd)), strconv.Quote(odd)
	for _, args := range [][]string{
		{"show", "conversation", idOf(admin)}, {"show", "conversation", idOf(support)}, {"list", "conversations", "--quoted", "--tag", quoted},
	} {
		for _, form := range []string{"--json=false", "--json"} {
			s.run(0, append(args, form)...).says("[2J").lacks("\x1b", "\nState  live\u202e", "\u202e", "\u009b", "\x00", "\xff")
		}
	}
	shown := decoded[struct {
		Tags []string `json:"tags_quoted"`
	}](s.run(0, "show", "conversation", idOf(admin), "--json"))
	if !slices.Equal(shown.Tags, []string{quoted, `"plain"`}) {
		t.Errorf("got %q", shown.Tags)
	}
	s.run(0, "revoke", "tag", "--quoted", quoted).says("Revoked 2").lacks("\x1b")

	for tag, complaint := range map[string]string{"": "tag is empty", strings.Repeat("t", 1025): "1025 bytes", string(admin): "a token, not a tag"} {
		for _, command := range [][]string{{"revoke", "tag"}, {"count", "tag"}, {"list", "conversations", "--tag"}} {
			s.run(exitUsage, append(command, tag)...).says(complaint).lacks(string(admin))
		}
	}
	for _, args := range [][]string{{"count", "users"}, {"count", "tag", "plain"}} {
		s.run(exitNotFound, append(args, "--prefix", "shpo")...).says(`"shop"`)
	}
}
