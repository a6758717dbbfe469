package main

import (
	"log/slog"
	"testing"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestRevokeWaitsForTheInstancesThatHoldAConversation(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := newSite(t, server, registry.Config{})
	for _, target := range [][]string{{"conversation"}, {"user", "alice"}, {"tag", "acme"}, {"everyone", "--yes"}} {
		opts := server.Options()
		line := cachetest.NewLine(opts)
		reg, err := registry.New(redistest.NewClient(t, opts),
			registry.Config{Prefix: "shop", OpTimeout: testenv.Patience, CacheBytes: cachetest.Bytes, Logger: slog.New(slog.DiscardHandler)})
		assert.OK(t, err)
		token, c := s.login("alice", registry.WithTags("acme"))
		if len(target) == 1 {
			target = append(target, string(c.ID))
		}
		cachetest.Attach(reg).Hold(t, token)
		line.Deafen()

		s.run(0, append([]string{"revoke", "--timeout", "30s"}, target...)...).says("Revoked 1")
		_, err = reg.Conversations.Get(t.Context(), token)
		if reason, _ := registry.EndReason(err); reason != registry.ReasonRevoked {
			t.Errorf("after revoke %s, the holder gave %v", target[0], err)
		}
	}
}
