package main

import (
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func TestARevocationDuringAMoveSaysThatItWasRecorded(t *testing.T) {
	t.Parallel()
	s := newSite(t, redistest.Start(t), registry.Config{})
	s.login("bob")
	s.run(0, "revoke", "user", "bob").lacks("Recorded")
	s.run(exitNotFound, "revoke", "user", "alice")

	adopter, err := s.reg.Conversations.BeginAdoption(t.Context(), time.Hour)
	assert.OK(t, err)
	refuses := func(user string, opts ...registry.Option) {
		t.Helper()
		_, _, err := adopter.Adopt(t.Context(), "old", identity.Identity{UserID: user}, opts...)
		reason, _ := registry.EndReason(err)
		assert.Equal(t, "the end of "+user+"'s old session", reason, registry.ReasonRevoked)
	}
	s.run(0, "revoke", "user", "alice").says("Revoked 0 conversations of alice", "old sessions of alice will not be adopted")
	refuses("alice")
	s.run(0, "revoke", "tag", "acme", "--json").says(`{"revoked":0,"recorded":true}`)
	refuses("carol", registry.WithTags("acme"))
	s.run(0, "revoke", "everyone", "--yes").says("Revoked 0", "old sessions will not be adopted")
	refuses("dave")
}
