package behaviour

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

type keptHistory struct {
	*history.Log
	w *world
}

// history returns a Log that has enrolled, and is not running.
func (w *world) history(in instance, cfg history.Config) keptHistory {
	w.Helper()
	log, err := history.New(in.reg, w.client(), cfg)
	w.ok(err)
	w.ok(log.Enrol(w.ctx))
	return keptHistory{log, w}
}

func (h keptHistory) of(user string) []history.Entry {
	h.w.Helper()
	entries, err := h.User(h.w.ctx, user)
	h.w.ok(err)
	return entries
}

func (h keptHistory) lists(user string, want ...session) {
	h.w.Helper()
	var got []session
	for _, e := range h.of(user) {
		got = append(got, session{Conversation: &registry.Conversation{ID: e.ID}})
	}
	equal(h.w, "the history of "+user, ids(got), ids(want))
}

// store runs the Log until it has finished the logouts of these conversations.
func (h keptHistory) store(sessions ...session) {
	h.w.Helper()
	defer testenv.Background(h.w, h.Run)()
	testenv.Eventually(h.w, "the entries to be stored", func() bool {
		waiting := h.w.awaitingGroup(history.Group)
		return !slices.ContainsFunc(sessions, func(s session) bool { return waiting[s.ID] })
	})
}

func TestAnEntryIsTheSameLiveWaitingAndStored(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		h := w.history(b, history.Config{})
		s := a.login("alice", registry.WithDevice(laptop), registry.WithMethods("pwd"))
		phone := registry.Device{UserAgent: "Safari \xff<b>", Address: "2001:db8::1"}
		w.ok(s.UsedFrom(w.ctx, phone), s.UsedFrom(w.ctx, registry.Device{Address: "2001:db8::2"}), a.reg.Identities.Register(w.ctx, fullUser("alice")))
		live := h.of("alice")
		equal(w, "the live entry", live, []history.Entry{{
			ID: s.ID, UserID: "alice", Methods: []string{"pwd"}, Started: s.Created, LastSeen: s.LastSeen,
			Devices: a.live(s).Trail().Devices, Events: a.live(s).Trail().Events,
		}})
		equal(w, "its devices and events", [2]int{len(live[0].Devices), len(live[0].Events)}, [2]int{3, 1})

		cause := registry.Cause{By: "admin", Note: "lost\nlaptop"}
		w.ok(errOf(a.EndUser(registry.WithCause(w.ctx, cause), "alice")))
		waiting := h.of("alice")
		equal(w, "the end is earlier than the login", waiting[0].Ended.Before(s.Created), false)
		live[0].Reason, live[0].Cause, live[0].Ended = registry.ReasonRevoked, cause, waiting[0].Ended
		equal(w, "the waiting entry", waiting, live)
		h.store(s)
		equal(w, "the stored entry", h.of("alice"), live)
		h.lists("bob")
	})
}

func TestHistoryHasEveryKindOfEndNewestFirst(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		h := w.history(a, history.Config{})
		w.group("other", a, expiry.Listener{}) // which moves each logout to the history's own queue
		var all []session
		add := func(s session) session { all = append(all, s); reach(s.Created); return s }
		add(a.login("alice", diesSoon))
		pending, _, err := a.CreatePending(w.ctx, user("alice"), diesSoon)
		w.ok(err)
		reach(time.Now().Add(soon))
		all = append(all, session{Conversation: &registry.Conversation{ID: pending.ID()}})
		w.ok(a.End(w.ctx, add(w.issued(a.Impersonate(w.ctx, a.login("admin").token, user("alice")))).ID))
		add(a.login("alice"))
		check := func() {
			var got []string
			for _, e := range h.of("alice") {
				got = append(got, fmt.Sprint(slices.IndexFunc(all, func(s session) bool { return s.ID == e.ID }), e.Reason, e.Actor, e.Pending))
			}
			equal(w, "the entries", got, []string{"3false", "2logoutadminfalse", "1lifetimetrue", "0lifetimefalse"})
		}
		check()
		h.store(all[:3]...)
		check()
	})
}

func TestHistoryShowsADeadlineThatNoListenerHasNoticed(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		h, s := w.history(a, history.Config{}), a.login("alice", idlesSoon)
		reach(s.Expires)
		e := h.of("alice")[0]
		equal(w, "the entry", fmt.Sprint(e.ID, e.Reason, e.Ended), fmt.Sprint(s.ID, registry.ReasonIdle, s.Expires))
	})
}

func TestAReadThatRacesAnEndShowsTheConversationOnce(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		h := w.history(b, history.Config{})
		w.group("other", a, expiry.Listener{})
		testenv.Background(w, h.Run)
		w.ok(together(4, func(worker int) error {
			for round := range w.scaled(40) {
				name := fmt.Sprint("user", worker, "-", round)
				token, _, err := a.Create(w.ctx, user(name), registry.WithTimeouts(0, []time.Duration{time.Hour, 5 * time.Millisecond}[round%2]))
				if err != nil {
					return err
				}
				ended := make(chan error, 1)
				go func() {
					if round%2 == 0 {
						ended <- a.End(w.ctx, token.ID())
					}
					close(ended)
				}()
				for stored := false; !stored; {
					stored = w.raw.Exists(w.ctx, a.reg.KeyFor(name, "h:"+string(token.ID()))).Val() == 1
					if entries, err := h.User(w.ctx, name); err != nil || len(entries) != 1 || entries[0].DataLost {
						return fmt.Errorf("a read gave %+v: %w", entries, err)
					}
				}
				if err := <-ended; err != nil {
					return err
				}
			}
			return nil
		})...)
	})
}

func TestHistoryKeepsSoManyEntriesForSoLong(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		h := w.history(a, history.Config{MaxPerUser: 3})
		var all []session
		for range 8 {
			s := a.login("alice")
			w.ok(a.End(w.ctx, s.ID))
			all = append(all, s)
			reach(time.Now())
		}
		h.store(all...)
		h.lists("alice", all[5:]...)
		equal(w, "the number of stored entries", len(w.keys("*:x:h:*")), 3)
		for _, key := range w.keys("*:x:*") {
			if left := w.raw.PTTL(w.ctx, key).Val(); left > 90*24*time.Hour || left < 89*24*time.Hour {
				w.Errorf("%s lasts %v", key, left)
			}
		}

		brief, s := w.history(a, history.Config{MaxAge: soon}), a.login("bob")
		w.ok(a.End(w.ctx, s.ID))
		brief.store(s)
		testenv.Eventually(w, "the entry to go", func() bool { return len(w.keys("*:x:*")) == 3+1 })
		brief.lists("bob")
	})
}

func TestErasingAHistoryLeavesNothingToComeBack(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		h := w.history(a, history.Config{})
		var stored []session
		for range w.scaled(130) {
			stored = append(stored, a.login("alice"))
		}
		bob := a.login("bob")
		w.ok(errOf(a.EndAll(w.ctx)))
		h.store(append(stored, bob)...)
		expired, waiting, live := a.login("alice", diesSoon), a.login("alice"), a.login("alice")
		reach(expired.Expires)
		w.ok(a.End(w.ctx, waiting.ID), h.Erase(w.ctx, "alice"))
		h.lists("alice", live)

		h.store(expired, waiting)
		h.lists("alice", live)
		h.lists("bob", bob)
		equal(w, "the number of stored entries", len(w.keys("*:x:h:*")), 1)
		w.ok(a.End(w.ctx, live.ID))
		h.store(live)
		h.lists("alice", live)
	})
}

func ringOf(id string, older ...string) *codec.KeyRing {
	var keys []codec.Key
	for _, id := range append([]string{id}, older...) {
		keys = append(keys, codec.Key{ID: id, Secret: assert.Must(codec.NewSecret(bytes.Repeat([]byte(id[:1]), 32)))})
	}
	return assert.Must(codec.NewKeyRing(keys[0], keys[1:]...))
}

func TestP5_HistoryHoldsNoSecretAndAKeyRingSealsIt(t *testing.T) {
	everywhere(t, func(w *world) {
		for _, ring := range []*codec.KeyRing{nil, ringOf("a")} {
			name := fmt.Sprint("alice-", ring != nil)
			a := w.instance(registry.Config{KeyRing: ring})
			h := w.history(a, history.Config{})
			s := a.loginAs(withTicket(name, "the ticket"), registry.WithDevice(laptop), registry.WithAttributes(note.To("an attribute")))
			w.ok(a.End(registry.WithCause(w.ctx, registry.Cause{Note: "a note"}), s.ID))
			h.store(s)
			stored := w.raw.Get(w.ctx, a.reg.KeyFor(name, "h:"+string(s.ID))).Val() + strings.Join(w.keys("*:x:*"), " ")
			for text, want := range map[string]bool{
				string(s.token[19:]): false, "the ticket": false, "an attribute": false, name: false, "a note": ring == nil, laptop.Address: ring == nil,
			} {
				equal(w, fmt.Sprintf("sealed %t: the history has %q", ring != nil, text), strings.Contains(stored, text), want)
			}
			equal(w, "the note", h.of(name)[0].Cause.Note, "a note")
		}
		readWith := func(name string, cfg registry.Config) error {
			return errOf(w.history(w.instance(cfg), history.Config{}).User(w.ctx, name))
		}
		w.ok(readWith("alice-true", registry.Config{KeyRing: ringOf("b", "a")}), readWith("alice-false", registry.Config{KeyRing: ringOf("b"), InsecureAcceptUnencrypted: true}))
		w.is(readWith("alice-true", registry.Config{KeyRing: ringOf("b")}), registry.ErrSealed)
		w.is(readWith("alice-true", registry.Config{}), registry.ErrSealed)
		w.is(readWith("alice-false", registry.Config{KeyRing: ringOf("a")}), registry.ErrSealed)
	})
}

func TestADamagedEntryHidesNoOther(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		h, damaged, sound := w.history(a, history.Config{}), a.login("alice", registry.WithDevice(laptop)), a.login("alice")
		w.ok(errOf(a.EndUser(w.ctx, "alice")))
		h.store(damaged, sound)
		key := a.reg.KeyFor("alice", "h:"+string(damaged.ID))
		whole := w.raw.Get(w.ctx, key).Val()
		for _, value := range []string{"", "x", "p", "p\xdd\xff\xff\xff\xff", whole[:len(whole)/2], whole + "x"} {
			w.ok(w.raw.Set(w.ctx, key, value, time.Hour).Err())
			entries, err := h.User(w.ctx, "alice")
			w.is(err, registry.ErrDamaged)
			equal(w, "the entries beside the error", len(entries) == 1 && entries[0].ID == sound.ID, true)
		}
		w.ok(h.Erase(w.ctx, "alice"))
		h.lists("alice")
	})
}

func TestP6_AHistoryThatCannotBeReadIsNotEmpty(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a, proxy := w.instance(registry.Config{OpTimeout: time.Second}), redistest.StartProxy(w, w.redis)
		opts := proxy.Options()
		opts.ReadTimeout = -1
		log, err := history.New(a.reg, redistest.NewClient(w, opts), history.Config{})
		w.ok(err)
		proxy.Blackhole()
		ctx, cancel := context.WithTimeout(w.ctx, testenv.Patience)
		defer cancel()
		for _, err := range []error{errOf(log.User(ctx, "alice")), log.Erase(ctx, "alice")} {
			w.is(err, registry.ErrUnavailable)
		}
		equal(w, "a call outlasted OpTimeout", errors.Is(ctx.Err(), context.DeadlineExceeded), false)
		proxy.Disconnect()
	})
}

func TestAnImpersonationIsInTheHistoryWhileAnotherReplacesIt(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		h, admin := w.history(a, history.Config{}), a.login("admin")
		first := w.issued(a.Impersonate(w.ctx, admin.token, user("alice")))
		// The scripts store the second, attach it, and end the first.
		w.ok(errOf2(w.overtaken(3, func() error {
			if entries, err := h.User(w.ctx, "alice"); err != nil || len(entries) != 1 || entries[0].Cause.By != "admin" {
				return fmt.Errorf("a read gave %+v: %w", entries, err)
			}
			return nil
		}).Impersonate(w.ctx, admin.token, user("bob"))))
		a.ended(first, registry.ReasonReplaced)
	})
}

func TestAnErasureNeedsNoClockAndOutlastsTheRetention(t *testing.T) {
	t.Parallel()
	for _, skew := range []time.Duration{-time.Hour, time.Hour} {
		reg, server := registrytest.New(t, registry.Config{})
		elsewhere := miniredis.RunT(t)
		elsewhere.SetTime(server.Now().Add(skew))
		log := assert.Must(history.New(reg, redistest.NewClient(t, &redis.UniversalOptions{Addrs: []string{elsewhere.Addr()}}), history.Config{}))
		end := func() registry.ID {
			token, _, err := reg.Conversations.Create(t.Context(), user("alice"))
			assert.OK(t, err, reg.Conversations.End(t.Context(), token.ID()))
			return token.ID()
		}
		end()
		assert.OK(t, log.Erase(t.Context(), "alice"))
		later := end() // in the same millisecond
		elsewhere.FastForward(48 * time.Hour)
		testenv.Background(t, log.Run)
		testenv.Eventually(t, "the later entry", func() bool { return elsewhere.Exists(reg.KeyFor("alice", "h:"+string(later))) })
		if entries := assert.Must(log.User(t.Context(), "alice")); len(entries) != 1 || entries[0].ID != later {
			t.Errorf("with a skew of %v, the entries are %+v", skew, entries)
		}
	}
}
