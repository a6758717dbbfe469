package behaviour

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func increment(n int) (int, error) { return n + 1, nil }

// uses tries every way to read, renew or write a conversation.
func (in instance) uses(s session) map[string]error {
	ctx := in.w.ctx
	return map[string]error{
		"Get":    errOf(in.Get(ctx, s.token)),
		"Peek":   errOf(in.Peek(ctx, s.token)),
		"PeekID": errOf(in.PeekID(ctx, s.ID)),
		"Renew":  errOf(in.Renew(ctx, s.Conversation)),
		"Rotate": errOf(in.Rotate(ctx, s.token, time.Minute)),
		"Set":    note.Set(ctx, s.Conversation, "written after the end"),
		"Update": errOf(counter.Update(ctx, s.Conversation, increment)),
		"Delete": note.Delete(ctx, s.Conversation),
	}
}

func TestP2_AfterAnyEndNoInstanceReadsRenewsOrWrites(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(limitOfOne)
		for _, e := range endings {
			s := e.start(a)
			w.ok(e.end(b, s))
			for use, err := range a.uses(s) {
				if !errors.Is(err, registry.ErrNotFound) {
					w.Errorf("after %s, %s gave %v", e.name, use, err)
				}
			}
			if c, err := a.Lookup(w.ctx, e.name); err == nil && c.ID == s.ID {
				w.Errorf("after %s, its key still finds it", e.name)
			}
			a.ended(s, e.reason)
			w.ok(a.End(w.ctx, s.ID))
			a.ended(s, e.reason)
		}
	})
}

// connect-redis 328
func TestP2_ASlowRequestCannotBringAConversationBack(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{Retention: soon})
		logouts := w.listen(b)
		s := a.login("alice")
		_, err := counter.Update(w.ctx, s.Conversation, func(int) (int, error) { return 1, b.End(w.ctx, s.ID) })
		w.is(err, registry.ErrNotFound)

		logouts.settle(s) // a dump is no snapshot, and could miss the ID on its way into a claim's receipt
		stored := func() bool { return strings.Contains(w.dump(), string(s.ID)) }
		testenv.Eventually(w, "the last trace to go", func() bool { return !stored() })
		for _, err := range a.uses(s) {
			w.is(err, registry.ErrNotFound)
		}
		equal(w, "something has come back", stored(), false)
		equal(w, "identity hashes", w.identityHashes(), nil)
	})
}

func TestP2_NoCallThatStartsAfterTheEndSucceeds(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		for range w.scaled(20) {
			s := a.login("alice")
			var over atomic.Bool
			w.ok(together(6, func(i int) error {
				if i == 0 {
					defer over.Store(true)
					return b.End(w.ctx, s.ID)
				}
				for {
					wasOver := over.Load()
					err := errOf(a.Get(w.ctx, s.token))
					if i%2 == 0 {
						err = counter.Set(w.ctx, s.Conversation, i)
					}
					switch {
					case errors.Is(err, registry.ErrNotFound):
						return nil
					case err != nil:
						return err
					case wasOver:
						return errors.New("a call succeeded after End had returned")
					}
				}
			})...)
		}
	})
}

// spring-session 944 and 1280
func TestP2_OnlyUseMovesTheIdleDeadlineAndNeverBack(t *testing.T) {
	everywhere(t, func(w *world) {
		const idle = 20 * time.Second // use is recorded after a twentieth of it
		a, b := w.pair(registry.Config{IdleTimeout: idle})
		poll := a.login("alice", registry.WithKey("ticket"))
		byKey := a.login("bob", registry.WithKey("bob's ticket"))
		reach(byKey.Created.Add(idle / 20))

		w.ok(errOf(a.Peek(w.ctx, poll.token)), errOf(a.PeekKey(w.ctx, "ticket")), errOf(a.PeekID(w.ctx, poll.ID)),
			errOf(a.List(w.ctx, "alice")))
		equal(w, "the deadline after polls", b.live(poll).Expires, poll.Expires)

		newer, err := b.Get(w.ctx, poll.token)
		w.ok(err, errOf(b.Lookup(w.ctx, "bob's ticket")))
		equal(w, "Get moved the deadline", newer.Expires.After(poll.Expires), true)
		equal(w, "Lookup moved the deadline", a.live(byKey).Expires.After(byKey.Expires), true)
		equal(w, "the new deadline", newer.Expires, newer.LastSeen.Add(idle))

		w.ok(note.Set(w.ctx, poll.Conversation, "the long poll ends"))
		equal(w, "the deadline after the older request wrote", a.live(poll).Expires, newer.Expires)
	})
}

// spring-session 1537
func TestP2_RenewalOutlastsTheIdleTimeoutButNeverTheLifetime(t *testing.T) {
	everywhere(t, func(w *world) {
		const idle, lifetime = stall, stall + time.Second
		a := w.instance(registry.Config{IdleTimeout: idle, Lifetime: lifetime})
		s := a.login("alice")
		end := s.Created.Add(lifetime)
		for {
			started := time.Now()
			c, err := a.Renew(w.ctx, s.Conversation)
			if err != nil {
				w.endedAs(err, registry.ReasonLifetime)
				equal(w, "it ended early", time.Now().Before(end), false)
				return
			}
			if started.After(end) || c.Expires.After(end) {
				w.Fatalf("at %v it was renewed until %v; its lifetime ends at %v", started, c.Expires, end)
			}
			time.Sleep(soon)
		}
	})
}

// boj/redistore 56
func TestP2_SigningOutOtherDevicesKeepsThisOne(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		this, phone, tablet, bob := a.login("alice"), a.login("alice"), b.login("alice"), a.login("bob")
		n, err := b.EndUser(w.ctx, "alice", this.ID)
		w.ok(err)
		equal(w, "ended", n, 2)
		a.ended(phone, registry.ReasonRevoked)
		a.ended(tablet, registry.ReasonRevoked)
		a.lists("alice", this)
		a.lists("bob", bob)
	})
}

func TestP2_RevocationReachesMoreConversationsThanOneScriptEnds(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a, b := w.pair(registry.Config{})
		sessions := make([]session, 250)
		for i := range sessions {
			sessions[i] = a.login("alice")
		}
		demoted := user("alice")
		demoted.Roles = []string{"guest"}
		w.ok(b.reg.Identities.Register(w.ctx, demoted))
		for _, s := range sessions {
			equal(w, "identity", a.live(s).Identity, demoted)
		}
		n, err := b.EndUser(w.ctx, "alice", sessions[0].ID)
		w.ok(err)
		equal(w, "ended", n, len(sessions)-1)
		a.lists("alice", sessions[0])
		w.listen(a).once(registry.ReasonRevoked, sessions[1:]...)
	})
}

// spring-session 3341
func TestP2_AKeyEndsItsConversationFromAnotherInstance(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		s := a.login("alice", registry.WithKey("sid-17"))
		c, err := b.Unregister(w.ctx, "sid-17")
		w.ok(err)
		equal(w, "the conversation returned", c.ID, s.ID)
		a.ended(s, registry.ReasonLogout)
		w.is(errOf(b.Unregister(w.ctx, "sid-17")), registry.ErrNotFound)
	})
}

func TestP2_EndOwnedEndsOnlyTheOwnersConversation(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s, visitor := a.login("alice"), a.visit()
		a.login(neighbourOfAlice)
		for _, other := range []string{"bob", neighbourOfAlice, ""} {
			w.is(a.EndOwned(w.ctx, other, s.ID), registry.ErrNotFound)
			w.is(a.EndOwned(w.ctx, other, visitor.ID), registry.ErrNotFound)
		}
		a.live(visitor)
		a.live(s)
		w.ok(a.EndOwned(w.ctx, "alice", s.ID))
		w.is(a.EndOwned(w.ctx, "alice", s.ID), registry.ErrNotFound)
	})
}

func TestP2_EndAllEndsEveryoneUnderThePrefixAndNobodyElse(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		otherApp := w.instance(registry.Config{Prefix: w.prefix + ":other"})
		bystander := otherApp.login("user0")
		sessions := append(a.loginMany(w.scaled(100)), a.visit(), a.visit())
		w.ok(a.End(w.ctx, a.login("gone already").ID))

		n, err := b.EndAll(w.ctx)
		w.ok(err)
		equal(w, "ended", n, len(sessions))
		for _, s := range sessions {
			a.ended(s, registry.ReasonRevoked)
		}
		otherApp.live(bystander)
	})
}

// express-session 923
func TestP2_OneSuccessorWinsAndTheRestWorkForTheGraceOnly(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		old := a.login("alice")
		tokens := make([]registry.Token, 8)
		w.ok(together(len(tokens), func(i int) (err error) {
			in := []instance{a, b}[i%2]
			tokens[i], err = in.Rotate(w.ctx, old.token, time.Hour)
			return cmp.Or(err, errOf(in.Get(w.ctx, old.token)))
		})...)
		w.ok(together(len(tokens), func(i int) error { return errOf([]instance{a, b}[i%2].Get(w.ctx, tokens[i])) })...)
		var winners []registry.Token
		for _, token := range slices.Concat(tokens, []registry.Token{old.token}) {
			if next, err := a.Rotate(w.ctx, token, soon); err == nil {
				winners = append(winners, next)
			} else if !errors.Is(err, registry.ErrRotated) || errors.Is(err, registry.ErrNotFound) {
				w.Errorf("a loser got %v", err)
			}
		}
		equal(w, "successors that can go on", len(winners), 1)
		third := winners[0]
		c := b.live(session{old.Conversation, third})
		equal(w, "the times", []time.Time{c.Created, c.Expires}, []time.Time{old.Created, old.Expires})
		reach(time.Now().Add(soon))
		for _, token := range slices.Concat(tokens, []registry.Token{old.token}) {
			b.ended(session{token: token}, "")
		}

		fourth, err := a.Rotate(w.ctx, third, time.Hour)
		w.ok(err)
		a.login("alice", registry.Replacing(old.ID)) // a login gives no grace
		b.ended(session{token: third}, registry.ReasonReplaced)
		b.ended(session{token: fourth}, registry.ReasonReplaced)
	})
}

func TestP2_FindingOrRegisteringAKeyDoesNotUndoItsRevocation(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		revoked, expired := a.login("alice", registry.WithKey("revoked")), a.login("bob", registry.WithKey("expired"), idlesSoon)
		w.ok(errOf(b.EndUser(w.ctx, "alice")))
		w.listen(b).settle(revoked, expired)

		w.endedAs(errOf(a.LookupOrRegister(w.ctx, "revoked", user("alice"))), registry.ReasonRevoked)
		a.lists("alice")
		w.ok(errOf(a.LookupOrRegister(w.ctx, "expired", user("bob"))), errOf(a.Register(w.ctx, "revoked", user("alice"))))
	})
}
