package behaviour

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// change is a call that changes what a token opens. The conversation's key and tag are its user ID.
type change struct {
	name      string
	anonymous bool
	// s is a snapshot of in's.
	make func(ctx context.Context, in instance, s session) error
}

func (c change) start(in instance) session {
	in.w.Helper()
	data := registry.WithAttributes(note.To("old"))
	if c.anonymous {
		return in.visit(data)
	}
	return in.loginAs(fullUser(c.name), data, registry.WithKey(c.name), registry.WithTags(c.name), registry.WithLimit("phone", 1, registry.EvictIdlest))
}

func setNote(ctx context.Context, _ instance, s session) error {
	return note.Set(ctx, s.Conversation, "new")
}
func endIt(ctx context.Context, in instance, s session) error { return in.End(ctx, s.ID) }

func rotate(ctx context.Context, in instance, s session) error {
	return errOf(in.Rotate(ctx, s.token, 0))
}

func demote(ctx context.Context, in instance, s session) error {
	return in.reg.Identities.Register(ctx, withRoles(s.Identity.UserID, "guest"))
}

func endTagged(ctx context.Context, in instance, s session) error {
	return errOf(in.EndTagged(ctx, s.Identity.UserID))
}

func logOut(ctx context.Context, in instance, s session) error {
	m, err := httpsession.New(in.reg, httpsession.Config{})
	if err != nil {
		return err
	}
	r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/logout", nil)
	r.Header.Set("Cookie", "__Host-rollcall="+string(s.token))
	return m.Logout(httptest.NewRecorder(), r)
}

// changes are all that an instance with a limit of one can make. EndAll comes last.
func changes() []change {
	all := []change{
		{"Set", false, setNote},
		{"Delete", false, func(ctx context.Context, _ instance, s session) error { return note.Delete(ctx, s.Conversation) }},
		{"Update", false, func(ctx context.Context, _ instance, s session) error {
			return errOf(counter.Update(ctx, s.Conversation, increment))
		}},
		{"Pop", false, func(ctx context.Context, _ instance, s session) error { return errOf2(note.Pop(ctx, s.Conversation)) }},
		{"Rotate", false, rotate},
		{"Rotate with grace", false, func(ctx context.Context, in instance, s session) error {
			next, err := in.Rotate(ctx, s.token, time.Millisecond)
			if err == nil {
				_, err = in.Peek(ctx, next)
			}
			reach(time.Now().Add(time.Millisecond))
			return err
		}},
		{"Reauthenticate", false, func(ctx context.Context, in instance, s session) error {
			return errOf2(in.Reauthenticate(ctx, s.token, withTicket(s.Identity.UserID, "second"), byCode))
		}},
		{"SetIdentity", false, func(ctx context.Context, in instance, s session) error {
			return errOf2(in.SetIdentity(ctx, s.token, withRoles(s.Identity.UserID, "guest")))
		}},
		{"Identities.Register", false, demote},
		{"EndTagged", false, endTagged},
		{"Logout", false, logOut},
		{"eviction from a class", false, func(ctx context.Context, in instance, s session) error {
			return errOf2(in.Create(ctx, s.Identity, registry.WithLimit("phone", 1, registry.EvictIdlest)))
		}},
		{"eviction by a second factor", false, func(ctx context.Context, in instance, s session) error {
			token, _, err := in.CreatePending(ctx, s.Identity)
			if err != nil {
				return err
			}
			try, err := in.TryPending(ctx, token)
			if err != nil {
				return err
			}
			return errOf2(try.Complete(ctx, s.Identity))
		}},
		{"a visitor's Set", true, setNote},
		{"a visitor's Rotate", true, rotate},
		{"a visitor's End", true, endIt},
		{"a visitor's login", true, func(ctx context.Context, in instance, s session) error {
			return errOf2(in.Create(ctx, user("buyer"), registry.Replacing(s.ID)))
		}},
	}
	for _, e := range endings {
		if e.option == nil { // or it is a deadline
			all = append(all, change{e.name, false, func(_ context.Context, in instance, s session) error { return e.end(in, s) }})
		}
	}
	return all
}

func TestP9_NoCacheOutlastsAChange(t *testing.T) {
	for name, c := range map[string]struct {
		changer func(*world, registry.Config) probed
		deaf    bool
	}{
		"by a holder":                       {(*world).cached, false},
		"by an instance without a cache":    {(*world).uncached, false},
		"while a holder confirms no recall": {(*world).uncached, true},
	} {
		t.Run(name, func(t *testing.T) {
			everywhere(t, func(w *world) {
				changer, plain, all := c.changer(w, limitOfOne), w.uncached(registry.Config{}), changes()
				for _, round := range [][]change{all[:len(all)-1], {all[len(all)-1], {"EndAll for a visitor", true, all[len(all)-1].make}}} {
					slow, line := w.slowHolder()
					var sessions []session
					var before []string
					for _, ch := range round {
						s := ch.start(changer.instance)
						sessions, before = append(sessions, s), append(before, plain.answer(s.token))
						w.ok(errOf(changer.Warm(w.ctx, s.token)))
					}
					if slow.hold(sessions...); c.deaf {
						line.Deafen()
					}
					w.ok(together(len(round), func(i int) error {
						if err := round[i].make(w.ctx, changer.instance, sessions[i]); err != nil {
							return fmt.Errorf("%s: %w", round[i].name, err)
						}
						return agree(round[i].name, sessions[i].token, before[i], plain, slow, changer)
					})...)
				}
				equal(w, "some recalls were confirmed", changer.Confirmed.Load() > 0, !c.deaf)
			})
		})
	}
}

// abandon makes changes on an instance that dies as soon as Redis has them.
func (w *world) abandon(plain probed, deafen func(), sessions []session, make func(in instance, i int, s session) error) {
	w.Helper()
	client := w.client()
	dying := w.instanceWith(client, registry.Config{})
	var before []string
	opened := slices.Clone(sessions)
	for i, s := range sessions {
		before, opened[i] = append(before, plain.answer(s.token)), dying.open(s)
	}
	deafen()
	for i, s := range opened {
		go func() { _ = make(dying, i, s) }()
	}
	for i, s := range sessions {
		testenv.Eventually(w, "the change to be stored", func() bool { return plain.answer(s.token) != before[i] })
	}
	w.ok(client.Close())
}

func TestP9_ASecondCallWaitsThoughItFindsNothingToChange(t *testing.T) {
	everywhere(t, func(w *world) {
		type pair struct {
			first func(context.Context, instance, session) error
			change
		}
		pairs := []pair{
			{setNote, change{"Set", false, setNote}},
			{demote, change{"Identities.Register", false, demote}},
			{endIt, change{"Logout", false, logOut}},
			{endIt, change{"a visitor's End", true, endIt}},
			{endTagged, change{"EndTagged", false, endTagged}},
		}
		for _, ch := range changes() {
			if slices.Contains([]string{"End", "EndOwned", "Unregister", "EndUser", "Identities.Unregister", "EndAll"}, ch.name) {
				pairs = append(pairs, pair{endIt, ch})
			}
		}
		// EndAll would end what the first two have only changed.
		for _, round := range [][]pair{pairs[:2], pairs[2:]} {
			second, plain := w.uncached(registry.Config{}), w.uncached(registry.Config{})
			slow, line := w.slowHolder()
			var sessions []session
			var before []string
			for _, p := range round {
				s := p.start(second.instance)
				sessions, before = append(sessions, s), append(before, plain.answer(s.token))
			}
			w.abandon(plain, func() { slow.hold(sessions...); line.Deafen() }, sessions,
				func(in instance, i int, s session) error { return round[i].first(w.ctx, in, s) })
			w.ok(together(len(round), func(i int) error {
				if err := round[i].make(w.ctx, second.instance, sessions[i]); err != nil && !errors.Is(err, registry.ErrNotFound) {
					return fmt.Errorf("%s: %w", round[i].name, err)
				}
				return agree("a second call, "+round[i].name+",", sessions[i].token, before[i], plain, slow)
			})...)
		}
	})
}

func TestP9_NoHandlerStartsWhileACacheMayServeItsConversation(t *testing.T) {
	for name, groups := range map[string][]string{"one group": {""}, "two groups": {"billing", "chat"}} {
		t.Run(name, func(t *testing.T) {
			everywhere(t, func(w *world) {
				plain := w.uncached(registry.Config{})
				slow, line := w.slowHolder()
				s := plain.login("alice")
				var listeners []*logouts
				for _, group := range groups {
					l := w.group(group, w.uncached(registry.Config{}).instance, expiry.Listener{Logout: func(ctx context.Context, e registry.Ended) error {
						if _, err := slow.Peek(ctx, s.token); e.ID == s.ID && !errors.Is(err, registry.ErrNotFound) {
							w.Errorf("during the logout, the holder gave %v", err)
						}
						return nil
					}})
					listeners = append(listeners, l)
				}
				early := plain.login("bob") // shows that the listeners are up
				w.ok(plain.End(w.ctx, early.ID))
				for _, l := range listeners {
					l.settle(early)
				}

				w.abandon(plain, func() { slow.hold(s); line.Deafen() }, []session{s},
					func(in instance, _ int, s session) error { return in.End(w.ctx, s.ID) })
				for _, l := range listeners {
					equal(w, "the attempt", l.once(registry.ReasonLogout, s)[0].Attempt, 1)
				}
			})
		})
	}
}

func TestP9_AnImpersonationIsNeverServedPastItsActorsEnd(t *testing.T) {
	everywhere(t, func(w *world) {
		plain := w.uncached(registry.Config{})
		slow, _ := w.slowHolder()
		for _, lose := range []func(context.Context, instance, session) error{endIt, demote} {
			admin := plain.loginAs(withRoles("admin", "admins"))
			slow.hold(admin)
			s := plain.impersonation(admin, "alice")
			slow.hold(admin)
			for range 2 {
				w.ok(errOf(slow.Warm(w.ctx, s.token)))
			}
			w.ok(lose(w.ctx, plain.instance, admin))
			slow.ended(s, registry.ReasonRevoked)
		}
	})
}
