package behaviour

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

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
	everywhere(t, func(w *world) {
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
				h.live(h.rotated(s, term))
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
	everywhere(t, func(w *world) {
		// Two caches must take the conversation within one renewal interval, which takes some twenty calls to Redis.
		for interval := time.Second; !w.cachedUntilRenewal(interval); interval *= 2 {
			if interval > testenv.Patience {
				w.Fatal("no conversation was cached before its renewal")
			}
		}
	})
}

// cachedUntilRenewal reads a conversation until it is renewed, and reports whether any answer came from memory.
// Its instances are new, as a cache whose last hold did not pay is slow to take another.
func (w *world) cachedUntilRenewal(interval time.Duration) bool {
	h, other := w.cached(registry.Config{IdleTimeout: 20 * interval}), w.cached(registry.Config{})
	s := h.login("alice", byPassword)
	other.hold(s)
	for ; ; time.Sleep(10 * time.Millisecond) {
		age := time.Since(s.Created)
		c, err := h.Get(w.ctx, s.token)
		w.ok(err)
		if !c.LastSeen.Equal(s.LastSeen) {
			equal(w, "the deadline on another holder", other.live(s).Expires, c.Expires)
			return h.Hits.Load() > 0
		}
		// Both times are cut to milliseconds.
		if least := age - 2*time.Millisecond; least > interval || c.Age() < least || least > 0 && c.ProvedWithin("pwd", least-1) {
			w.Fatalf("%v after the login, it is %v old and has not been renewed", age, c.Age())
		}
	}
}

func TestP9_AfterFiveReadsRunningRedisIsNotAsked(t *testing.T) {
	alsoOverTLS(t, func(w *world) {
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
	everywhere(t, func(w *world) {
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
