//go:build unix

package faults

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func isOutOfMemory(err error) bool {
	return errors.Is(err, registry.ErrUnavailable) && strings.Contains(err.Error(), "maxmemory")
}

func TestFullServerUnderLoad(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		l := startLoad(t, d, terms{refusable: func(k kind, err error) bool {
			return (k == create || k == update || k == apply) && isOutOfMemory(err)
		}})
		repeat(t, func() {
			s := login(t, l.instances[0], newUser())
			onMasters(t, d, "CONFIG", "SET", "maxmemory", 1)
			l.work()
			assert.OK(t, l.instances[1].Conversations.End(t.Context(), s.ID))
			l.await(t, s.ID)
			onMasters(t, d, "CONFIG", "SET", "maxmemory", 0)
			l.resumed()
		})
		l.finish()
	})
}

func TestFullServerRefusesLoginsAndNothingThatEndsThem(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		ctx := t.Context()
		reg := open(t, d.NewClient(t), registry.Config{MaxPerUser: 1})
		conversations := reg.Conversations
		kept := login(t, reg, "kept", registry.WithKey("kept"), registry.WithTimeouts(20*time.Second, 0))
		ends := map[string]func(session) error{
			"End":        func(s session) error { return conversations.End(ctx, s.ID) },
			"EndOwned":   func(s session) error { return conversations.EndOwned(ctx, "EndOwned", s.ID) },
			"EndUser":    func(session) error { return assert.ErrorOf(conversations.EndUser(ctx, "EndUser")) },
			"Unregister": func(session) error { return assert.ErrorOf(conversations.Unregister(ctx, "Unregister")) },
			"Identities": func(session) error { return reg.Identities.Unregister(ctx, "Identities") },
		}
		sessions := map[string]session{"expiry": login(t, reg, "expiry", brief())}
		for name := range ends {
			sessions[name] = login(t, reg, name, registry.WithKey(name))
		}
		onMasters(t, d, "CONFIG", "SET", "maxmemory", 1)
		onMasters(t, d, "SCRIPT", "FLUSH")

		for name, err := range map[string]error{
			"Create":          errorOf2(conversations.Create(ctx, person("newcomer"))),
			"Create evicting": errorOf2(conversations.Create(ctx, person("kept"))),
			"CreateAnonymous": errorOf2(conversations.CreateAnonymous(ctx)),
			"Register":        assert.ErrorOf(conversations.Register(ctx, "kept", person("newcomer"))),
			"Set":             note.Set(ctx, kept.Conversation, "more"),
		} {
			if !isOutOfMemory(err) {
				t.Errorf("%s gave %v, want an ErrUnavailable that names maxmemory", name, err)
			}
		}
		assert.Is(t, "the refused user's identity", assert.ErrorOf(reg.Identities.Get(ctx, "newcomer")), registry.ErrNotFound)
		testenv.Eventually(t, "a renewal", func() bool {
			c, err := conversations.Lookup(ctx, "kept")
			assert.OK(t, err)
			return c.Expires.After(kept.Expires)
		})
		assert.OK(t, reg.Identities.Register(ctx, person("kept", "demoted")))
		assert.OK(t, note.Delete(ctx, kept.Conversation))
		for name, end := range ends {
			assert.Is(t, name, end(sessions[name]), nil)
		}

		var logouts inbox
		listen(t, expiry.Listener{Registry: reg, Logout: func(ctx context.Context, e registry.Ended) error {
			if e.Attempt == 1 {
				return errors.New("a retry needs a write too")
			}
			return logouts.logout(ctx, e)
		}})
		for name, s := range sessions {
			assert.Equal(t, name+": data lost", logouts.await(t, s.ID).DataLost, false)
		}
		assert.OK(t, assert.ErrorOf(conversations.EndAll(ctx)))
		logouts.await(t, kept.ID)
		awaitNoBacklog(t, reg)
	})
}
