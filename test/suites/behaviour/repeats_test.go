package behaviour

import (
	"context"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

var sameForm = registry.Repeatable("the secret in the form")

func TestARepeatedLoginSharesOneConversationWhicheverAnswerIsKept(t *testing.T) {
	everywhere(t, func(w *world) {
		logins := 0
		a, b := w.pair(registry.Config{MaxPerUser: 1, OnLimit: registry.Reject, OnRegister: func(context.Context, *registry.Conversation) { logins++ }})
		for kept := range 2 {
			visitor := a.visit(registry.WithAttributes(note.To("cart")))
			logins = 0
			twins := []session{
				a.loginAs(withTicket("alice", "first"), sameForm, byPassword, registry.Replacing(visitor.ID)),
				b.loginAs(withTicket("alice", "second"), sameForm, byPassword, registry.Replacing(visitor.ID)),
			}
			equal(w, "audited logins", logins, 1)
			for _, s := range twins {
				holds(w, a.live(s), note, "cart")
				a.lists("alice", s)
				w.lacks("Redis", w.dump(), append(w.spellings(s.token), "secret in the form")...)
			}
			s := twins[kept]
			var err error
			s.token, err = a.Rotate(w.ctx, s.token, 0)
			w.ok(err)
			a.live(s)
			for _, old := range twins {
				w.is(errOf(a.Get(w.ctx, old.token)), registry.ErrNotFound)
			}
			w.ok(a.End(w.ctx, s.ID))
			logouts := w.listen(a)
			equal(w, "tickets", ticketsOf(logouts.once(registry.ReasonLogout, s)[0]), []string{"first", "second"})
			logouts.stop()
		}
	})
}

func TestP3_ParallelRepeatsNeedOneSeat(t *testing.T) {
	everywhere(t, func(w *world) {
		cfg := registry.Config{MaxPerUser: 1, OnLimit: registry.Reject}
		a := w.instance(cfg)
		logins := w.race(6, cfg, nil, func(in instance, _ int) (registry.Token, *registry.Conversation, error) {
			return in.Create(w.ctx, user("alice"), sameForm)
		})
		for _, s := range logins {
			a.live(s)
			a.lists("alice", s)
		}
		stepUps := w.race(6, cfg, nil, func(in instance, _ int) (registry.Token, *registry.Conversation, error) {
			return in.Reauthenticate(w.ctx, logins[0].token, user("alice"), byCode, sameForm)
		})
		for i, s := range stepUps {
			equal(w, "methods", methodsOf(a.live(s)), []string{"otp"})
			equal(w, "the methods of a token from before", len(a.live(logins[i]).Methods()), 0)
		}
		w.is(errOf2(a.Reauthenticate(w.ctx, logins[0].token, user("alice"), byPassword, sameForm)), registry.ErrRotated)
		w.is(errOf2(a.Reauthenticate(w.ctx, logins[0].token, user(neighbourOfAlice), byCode, sameForm)), registry.ErrRotated)
	})
}

func TestWhatIsNoRepeatGetsAConversationOfItsOwn(t *testing.T) {
	everywhere(t, func(w *world) {
		a, brief := w.instance(registry.Config{}), w.instance(registry.Config{Retention: soon})
		again := func(opts ...registry.Option) session { return a.login("alice", append(opts, sameForm)...) }
		for name, second := range map[string]func(first session) session{
			"another user":   func(session) session { return a.login(neighbourOfAlice, sameForm, byPassword, byCode) },
			"another secret": func(session) session { return a.login("alice", registry.Repeatable("other"), byPassword, byCode) },
			"a weaker proof": func(session) session { return again(byPassword) },
			"after a rotation": func(first session) session {
				w.ok(errOf(a.Rotate(w.ctx, first.token, time.Hour)))
				return again(byPassword, byCode)
			},
			"after a logout": func(first session) session {
				w.ok(a.End(w.ctx, first.ID))
				return again(byPassword, byCode)
			},
		} {
			first := again(byPassword, byCode)
			equal(w, name+": shared", a.live(second(first)).ID == first.ID, false)
			w.ok(errOf(a.EndUser(w.ctx, "alice")))
		}
		first := brief.login("bob", sameForm)
		testenv.Eventually(w, "the window to close", func() bool { return brief.login("bob", sameForm).ID != first.ID })
		visitor := a.visit(sameForm)
		equal(w, "visitors share", a.visit(sameForm).ID == visitor.ID, false)
	})
}

func TestARepeatOnOtherTermsReplacesTheFirst(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{MaxPerUser: 1, OnLimit: registry.Reject})
		last, opts := a.login("alice", sameForm, registry.WithAttributes(note.To("cart"))), []registry.Option{sameForm}
		for _, opt := range []registry.Option{nil, registry.WithTags("acme"), registry.WithTimeouts(time.Hour, 0), browsers(1, registry.Reject), registry.WithKey("key")} {
			opts = append(opts, opt)
			next := a.loginAs(withRoles("alice", "users"), opts...)
			a.ended(last, registry.ReasonReplaced)
			holds(w, a.live(next), note, "cart")
			last = next
		}
	})
}

func TestRepeatsThatDifferFromTheFirstShareWithEachOther(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		first := a.login("alice", sameForm, byPassword)
		var rival session
		b := w.overtaken(2, func() (err error) {
			rival.token, rival.Conversation, err = a.Create(w.ctx, user("alice"), sameForm, byCode)
			return err
		})
		s := b.login("alice", sameForm, byCode)
		a.live(rival)
		a.lists("alice", first, s)
	})
}

func TestARepeatEndsWhatItReplacesUnlessItSharesThat(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		first, bob := a.login("alice", sameForm), a.login("bob")
		a.login("alice", sameForm, registry.Replacing(bob.ID))
		a.ended(bob, registry.ReasonReplaced)
		a.live(a.login("alice", sameForm, registry.Replacing(first.ID)))
		a.lists("alice", first)
	})
}
