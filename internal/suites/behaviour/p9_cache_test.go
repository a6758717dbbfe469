package behaviour

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/internal/rigs/cachetest"
	"github.com/rollcall/rollcall/internal/rigs/redistest"
	"github.com/rollcall/rollcall/internal/rigs/testenv"
	"github.com/rollcall/rollcall/registry"
)

// probed is an instance whose hits and recalls are counted.
type probed struct {
	instance
	*cachetest.Probe
}

func (w *world) cached(cfg registry.Config) probed {
	cfg.CacheBytes = cachetest.Bytes
	return w.uncached(cfg)
}

func (w *world) uncached(cfg registry.Config) probed {
	in := w.instanceWith(w.client(), cfg)
	return probed{in, cachetest.Attach(in.reg)}
}

// slowHolder is still out of date when a call returns that has not waited for it.
func (w *world) slowHolder() (probed, *cachetest.Line) {
	opts := w.redis.Options()
	opts.ReadTimeout = testenv.Patience
	line := cachetest.NewLine(opts)
	in := w.instanceWith(redistest.NewClient(w, opts), registry.Config{CacheBytes: cachetest.Bytes})
	return probed{in, cachetest.Attach(in.reg)}, line
}

func (p probed) hold(sessions ...session) {
	p.w.Helper()
	for _, s := range sessions {
		p.Hold(p.w, s.token)
	}
}

// answer is all that a token tells its instance.
func (in instance) answer(token registry.Token) string {
	c, err := in.Peek(in.w.ctx, token)
	if err != nil {
		return err.Error()
	}
	text, _, noteErr := note.Get(c)
	n, _, counterErr := counter.Get(c)
	return fmt.Sprint(c.Identity.Roles, c.Identity.Subject.Data, c.Tags(), methodsOf(c), c.AttributeNames(), text, n, noteErr, counterErr, c.Expires)
}

// agree checks that each holder, which is asked first, answers as Redis does, and no longer as before.
func agree(what string, token registry.Token, before string, uncached probed, holders ...probed) error {
	var got []string
	for _, h := range holders {
		got = append(got, h.answer(token))
	}
	want := uncached.answer(token)
	if want == before || slices.ContainsFunc(got, func(answer string) bool { return answer != want }) {
		return fmt.Errorf("after %s the caches say %q, and Redis %q; before, it said %q", what, got, want, before)
	}
	return nil
}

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
			_, err := in.Rotate(ctx, s.token, time.Millisecond)
			reach(time.Now().Add(time.Millisecond))
			return err
		}},
		{"Reauthenticate", false, func(ctx context.Context, in instance, s session) error {
			return errOf2(in.Reauthenticate(ctx, s.token, s.Identity, byCode))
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
			withoutTLS(t, func(w *world) {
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
	withoutTLS(t, func(w *world) {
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
			withoutTLS(t, func(w *world) {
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
	withoutTLS(t, func(w *world) {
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

// lastsUntil reads a token without pause until it opens nothing, which must be from the
// deadline on. It reports whether any answer came from memory.
func (p probed) lastsUntil(token registry.Token, earliest, latest time.Time) bool {
	p.w.Helper()
	for before := p.Hits.Load(); ; time.Sleep(time.Millisecond) {
		started := time.Now()
		if _, err := p.Peek(p.w.ctx, token); err != nil {
			p.w.is(err, registry.ErrNotFound)
			equal(p.w, "it ended early", time.Now().Before(earliest), false)
			return p.Hits.Load() > before
		}
		if late := started.Sub(latest); late > time.Millisecond { // the grain of Redis's times
			p.w.Fatalf("the token worked %v after its deadline", late)
		}
	}
}

func TestP9_NoAnswerFromMemoryOutlivesADeadline(t *testing.T) {
	withoutTLS(t, func(w *world) {
		h := w.cached(registry.Config{})
		for name, try := range map[string]func(term time.Duration) bool{
			"its idle timeout": func(term time.Duration) bool {
				s := h.login("alice", registry.WithTimeouts(term, 0))
				return h.lastsUntil(s.token, s.Expires, s.Expires)
			},
			"its lifetime": func(term time.Duration) bool {
				s := h.login("alice", registry.WithTimeouts(0, term))
				return h.lastsUntil(s.token, s.Expires, s.Expires)
			},
			"its grace": func(term time.Duration) bool {
				s, began := h.login("alice"), time.Now().Add(-time.Millisecond)
				w.ok(errOf(h.Rotate(w.ctx, s.token, term)))
				return h.lastsUntil(s.token, began.Add(term), time.Now().Add(term))
			},
		} {
			// A read is kept for a twentieth of the idle timeout, which a starved machine can miss.
			for term := 500 * time.Millisecond; !try(term); term *= 2 {
				if term > testenv.Patience {
					w.Fatalf("no token came from memory within %s", name)
				}
			}
		}
	})
}

func TestP9_AnswersFromMemoryGrowOlderAndCountAsUse(t *testing.T) {
	withoutTLS(t, func(w *world) {
		const interval = time.Second
		h, other := w.cached(registry.Config{IdleTimeout: 20 * interval}), w.cached(registry.Config{})
		testenv.Eventually(w, "a conversation to be cached before its renewal", func() bool {
			s, hits := h.login("alice", byPassword), h.Hits.Load()
			other.hold(s)
			for ; ; time.Sleep(10 * time.Millisecond) {
				age := time.Since(s.Created)
				c, err := h.Get(w.ctx, s.token)
				w.ok(err)
				if !c.LastSeen.Equal(s.LastSeen) {
					equal(w, "the deadline on another holder", other.live(s).Expires, c.Expires)
					return h.Hits.Load() > hits
				}
				// Both times are cut to milliseconds.
				if least := age - 2*time.Millisecond; least > interval || c.Age() < least || least > 0 && c.ProvedWithin("pwd", least-1) {
					w.Fatalf("%v after the login, it is %v old and has not been renewed", age, c.Age())
				}
			}
		})
	})
}

func TestP9_AfterFiveReadsRunningRedisIsNotAsked(t *testing.T) {
	everywhere(t, func(w *world) {
		plain := w.uncached(registry.Config{})
		testenv.Eventually(w, "a run in which the machine does not stall", func() bool {
			spy := new(commandSpy)
			h := w.instanceWith(w.hooked(spy), registry.Config{CacheBytes: cachetest.Bytes})
			s := plain.login("alice", registry.WithAttributes(note.To("old")))
			asksAfter := func(reads int, want string) bool {
				for i := range reads + 20 {
					if i == reads {
						equal(w, "Redis was asked at first", spy.sent("hgetall"), true)
						spy.names.Clear()
					}
					c, err := h.Get(w.ctx, s.token)
					w.ok(err)
					holds(w, c, note, want)
				}
				return spy.sent("hgetall") || spy.sent("evalsha")
			}
			if asksAfter(5, "old") {
				return false
			}
			w.ok(note.Set(w.ctx, s.Conversation, "new"))
			return !asksAfter(1, "new") // the hold has outlasted the change
		})
	})
}

func TestP9_MemoryOpensForNoOtherTokenAndNoCancelledCall(t *testing.T) {
	on(t, []backend{server}, func(w *world) {
		h := w.cached(registry.Config{})
		s, other := h.login("alice"), h.login("bob")
		h.hold(s, other)
		_, secret, _ := strings.Cut(string(other.token), ".")
		for range 10 {
			w.endedAs(errOf(h.Get(w.ctx, registry.Token(string(s.ID)+"."+secret))), "")
		}
		ctx, cancel := context.WithCancel(w.ctx)
		cancel()
		w.is(errOf(h.Get(ctx, s.token)), context.Canceled)
		equal(w, "hits", h.Hits.Load(), 0)
	})
}

func TestP9_ACallerWhoChangesItsSnapshotChangesNoOther(t *testing.T) {
	on(t, []backend{server}, func(w *world) {
		const cart = registry.Attr[[]byte]("cart")
		h := w.cached(registry.Config{})
		s := h.loginAs(fullUser("alice"), byPassword, registry.WithTags("acme"), registry.WithAttributes(cart.To([]byte("tea"))))
		testenv.Eventually(w, "answers from memory", func() bool {
			c := h.live(s)
			equal(w, "the identity", c.Identity, fullUser("alice"))
			equal(w, "the rest", [][]string{c.Tags(), methodsOf(c), c.AttributeNames()}, [][]string{{"acme"}, {"pwd"}, {"cart"}})
			holds(w, c, cart, []byte("tea"))

			items, _, _ := cart.Get(c)
			who := &c.Identity
			who.Roles[0], who.Memberships[0].Group, who.Subject.Principals[0].Name, who.Subject.Data["upstream"] = "admins", "/", "root", "forged"
			c.Tags()[0], c.AttributeNames()[0], c.Methods()["otp"], items[0] = "globex", "other", time.Now(), 's'
			return h.Hits.Load() > 2
		})
	})
}

// TestNothingOutlivesTheUseOfACache, among the tests of faults, waits for the inboxes too.
func TestP9_CachesLeaveNothingOfAConversationBehind(t *testing.T) {
	withoutTLS(t, func(w *world) {
		h, plain := w.cached(registry.Config{}), w.uncached(limitOfOne)
		var sessions []session
		for _, e := range endings {
			s := e.start(plain.instance)
			if e.option == nil {
				h.hold(s)
			}
			w.ok(e.end(plain.instance, s))
			sessions = append(sessions, s)
		}
		w.listen(plain.instance).settle(sessions...)
		testenv.Eventually(w, "the lists of unfinished recalls to go", func() bool { return len(w.keys("*:recalls")) == 0 })
		for _, s := range sessions {
			for _, key := range w.keys("*:c:" + string(s.ID)) {
				equal(w, "the holders of what is logged out", w.raw.HGet(w.ctx, key, holdersField).Val(), "")
			}
		}
		inboxes := w.allKeys("*:in:*")
		equal(w, "there are inboxes", len(inboxes) > 0, true)
		for _, key := range inboxes {
			equal(w, "an inbox never expires", w.raw.PTTL(w.ctx, key).Val() == -1, false)
			testenv.Eventually(w, "an inbox to be emptied", func() bool { return w.raw.XLen(w.ctx, key).Val() == 0 })
		}
	})
}
