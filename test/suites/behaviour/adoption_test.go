package behaviour

import (
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
)

const oldLife = 30 * 24 * time.Hour

// adopter is an instance that takes over another library's sessions.
type adopter struct {
	*registry.Adopter
	w *world
}

func (in instance) adopter() adopter {
	in.w.Helper()
	a, err := in.BeginAdoption(in.w.ctx, oldLife)
	in.w.ok(err)
	return adopter{a, in.w}
}

func (a adopter) adopt(old, userID string, opts ...registry.Option) session {
	a.w.Helper()
	token, c, err := a.Adopt(a.w.ctx, old, user(userID), opts...)
	a.w.ok(err)
	return session{c, token}
}

func (a adopter) refuses(old, userID string, want registry.Reason, opts ...registry.Option) {
	a.w.Helper()
	a.w.endedAs(errOf2(a.Adopt(a.w.ctx, old, user(userID), opts...)), want)
}

func TestP3_ParallelAdoptionsNeedOneSeat(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a, b := w.pair(registry.Config{MaxPerUser: 2})
		phone, adopters, got := a.login("alice"), []adopter{a.adopter(), b.adopter()}, make([]session, 9)
		w.ok(together(len(got), func(i int) (err error) {
			got[i].token, got[i].Conversation, err = adopters[i%2].Adopt(w.ctx, "old-secret", user("alice"), registry.WithAttributes(note.To("moved")))
			return err
		})...)
		a.lists("alice", phone, got[0])
		for _, s := range got {
			holds(w, b.live(s), note, "moved")
			equal(w, "the time of the login is unknown", s.AuthenticatedAt().IsZero(), true)
		}
		w.lacks("Redis", w.dump(), "old-secret")
		w.is(errOf(a.Lookup(w.ctx, "old-secret")), registry.ErrNotFound)

		w.ok(errOf(a.Rotate(w.ctx, got[3].token, time.Minute)))
		w.is(errOf2(adopters[0].Adopt(w.ctx, "old-secret", user("alice"))), registry.ErrRetired)
	})
}

func TestP10_AdoptionsWithOneSecretGetOneToken(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		adopters, got, secret := []adopter{a.adopter(), b.adopter()}, make([]session, 20), registry.Repeatable("the cookie")
		w.ok(together(len(got), func(i int) (err error) {
			got[i].token, got[i].Conversation, err = adopters[i%2].Adopt(w.ctx, "old", user("alice"), secret)
			return err
		})...)
		for _, s := range got {
			equal(w, "the token", s.token, got[0].token)
		}
		for _, other := range []session{adopters[0].adopt("old", "alice"), adopters[0].adopt("old", "alice", registry.Repeatable("another"))} {
			equal(w, "another secret gives the same token", other.token == got[0].token, false)
			equal(w, "its conversation", b.live(other).ID, got[0].ID)
		}
		w.lacks("Redis", w.dump(), "the cookie")

		stepped, _, err := a.Reauthenticate(w.ctx, got[0].token, user("alice"), registry.WithMethods("otp"))
		w.ok(err)
		lost := adopters[1].adopt("old", "alice", secret)
		equal(w, "the token after a lost step-up", lost.token, got[0].token)
		equal(w, "it has the proof", lost.ProvedWithin("otp", 0), false)
		w.ok(errOf(a.Rotate(w.ctx, stepped, 0)))
		w.is(errOf2(adopters[1].Adopt(w.ctx, "old", user("alice"), secret)), registry.ErrRetired)
	})
}

func TestAProlongedConversationOutlastsItsFirstDeadline(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{Lifetime: 2 * time.Hour})
		old, logouts := a.adopter(), w.listen(a)
		s := old.adopt("old", "alice", registry.WithTimeouts(3*time.Second, 3*time.Second))
		longer, err := old.Prolong(w.ctx, s.Conversation, registry.WithTimeouts(time.Hour, time.Hour))
		w.ok(err)
		equal(w, "the lifetime, in minutes", int(longer.Lifetime().Minutes()), 120)
		same, err := old.Prolong(w.ctx, longer, registry.WithTimeouts(time.Second, time.Second))
		w.ok(err)
		equal(w, "the deadline after a shorter one was given", same.Expires.Before(longer.Expires), false)

		reach(s.Expires)
		b.live(s)
		b.lists("alice", s)
		w.ok(errOf(b.EndUser(w.ctx, "alice")))
		logouts.once(registry.ReasonRevoked, s)
		w.endedAs(errOf(old.Prolong(w.ctx, longer)), registry.ReasonRevoked)
		if _, err := old.Prolong(w.ctx, a.login("bob").Conversation); err == nil {
			w.Errorf("a conversation without an old session was prolonged")
		}
	})
}

func TestP2_OnlyAConversationThatWasSparedVouchesForALaterSession(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		old := a.adopter()
		spared, revoked, bob := old.adopt("one", "alice"), old.adopt("two", "alice"), old.adopt("one", "bob")
		reach(time.Now())
		later := registry.AuthenticatedAt(time.Now())
		reach(time.Now())
		w.ok(errOf(a.EndUser(w.ctx, "alice", spared.ID)))
		old.refuses("next", "alice", registry.ReasonRevoked, later, registry.Replacing(revoked.ID))
		old.refuses("next", "alice", registry.ReasonRevoked, later, registry.Replacing(bob.ID))
		old.refuses("next", "alice", registry.ReasonRevoked, registry.Replacing(spared.ID))
		old.refuses("next", "alice", registry.ReasonRevoked, later, registry.Replacing(spared.ID), registry.WithTags("acme"))
		a.lists("alice", old.adopt("next", "alice", later, registry.Replacing(spared.ID)))
	})
}

func TestP2_ASessionIsNotAdoptedAgainForAsLongAsItCanLast(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{Retention: time.Hour, MaxPerUser: 1})
		old, logouts := a.adopter(), w.listen(a)
		for reason, end := range map[registry.Reason]func(session){
			registry.ReasonLogout:   func(s session) { w.ok(a.End(w.ctx, s.ID)) },
			registry.ReasonRevoked:  func(s session) { w.ok(a.EndOwned(w.ctx, s.Identity.UserID, s.ID)) },
			registry.ReasonEvicted:  func(s session) { a.login(s.Identity.UserID) },
			registry.ReasonReplaced: func(s session) { a.login("bob", registry.Replacing(s.ID)) },
		} {
			s := old.adopt("adopted", string(reason))
			end(s)
			logouts.once(reason, s)
			old.refuses("adopted", string(reason), reason)
		}
		tied := a.login("carol", old.Tie("tied"))
		w.ok(a.End(w.ctx, tied.ID))
		logouts.once(registry.ReasonLogout, tied)
		old.refuses("tied", "carol", registry.ReasonLogout)

		lasting := 0
		for _, key := range append(w.keys("*:c:*"), w.keys("*:k:*")...) {
			if ttl := w.raw.PTTL(w.ctx, key).Val(); ttl > oldLife-time.Hour && ttl <= oldLife {
				lasting++
			}
		}
		// An eviction or a revocation within a script leaves the pointer as long as it was.
		if lasting < 5+3 {
			w.Errorf("%d tombstones and pointers last for as long as an old session:\n%s", lasting, w.dump())
		}

		idle := old.adopt("idle", "dave", idlesSoon)
		reach(idle.Expires)
		equal(w, "a deadline lets it start again", old.adopt("idle", "dave").ID != idle.ID, true)
	})
}

func TestP2_EveryRevocationReachesSessionsThatAreNotAdoptedYet(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a, unaware := w.pair(registry.Config{})
		w.ok(errOf(unaware.EndUser(w.ctx, "early")), errOf(unaware.EndTagged(w.ctx, "acme")))
		equal(w, "keys before any adoption", len(w.keys("*revocations")), 0)
		old, before := a.adopter(), registry.AuthenticatedAt(time.Now().Add(-time.Minute))
		spared := old.adopt("spared", "alice", before)

		w.ok(errOf(unaware.EndUser(w.ctx, "alice", spared.ID)), unaware.reg.Identities.Unregister(w.ctx, "bob"), errOf(unaware.EndTagged(w.ctx, "acme")))
		old.refuses("s", "alice", registry.ReasonRevoked, before)
		old.refuses("s", "bob", registry.ReasonRevoked)
		old.refuses("s", "carol", registry.ReasonRevoked, before, registry.WithTags("other", "acme"))
		old.adopt("s", "carol", registry.WithTags("other"))
		equal(w, "the conversation that was spared", old.adopt("spared", "alice", before).ID, spared.ID)
		reach(time.Now())
		old.adopt("later", "alice", registry.AuthenticatedAt(time.Now()), registry.WithTags("acme"))

		w.ok(errOf(unaware.EndAll(w.ctx)))
		a.adopter()
		for _, name := range []string{"dave", "erin", "frank"} {
			old.refuses("s", name, registry.ReasonRevoked, before)
		}
		a.login("dave", old.Tie("s"))

		w.ok(errOf(a.BeginAdoption(w.ctx, time.Second)))
		for _, key := range w.keys("*revocations") {
			if ttl := w.raw.PTTL(w.ctx, key).Val(); ttl < oldLife || ttl > 2*oldLife {
				w.Fatalf("%s lasts %v", key, ttl)
			}
		}
	})
}

func TestP2_NoAdoptionOutrunsARevocation(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a, b := w.pair(registry.Config{})
		old := a.adopter()
		for round := range 20 {
			name := strings.Repeat("u", round+1)
			errs := together(4, func(i int) error {
				if i == 0 {
					return errOf(b.EndUser(w.ctx, name))
				}
				return errOf2(old.Adopt(w.ctx, strings.Repeat("s", i), user(name)))
			})
			w.ok(errs[0])
			a.lists(name)
		}
	})
}

func TestBadInputToAnAdoptionNamesItsCause(t *testing.T) {
	on(t, []backend{server}, func(w *world) {
		a := w.instance(registry.Config{})
		old := a.adopter()
		for want, err := range map[string]error{
			"longest life":  errOf(a.BeginAdoption(w.ctx, 0)),
			"is empty":      errOf2(old.Adopt(w.ctx, "", user("alice"))),
			"the length of": errOf2(old.Adopt(w.ctx, strings.Repeat("s", 16<<10+1), user("alice"))),
			"UserID":        errOf2(old.Adopt(w.ctx, "s", user(""))),
			"without a key": errOf2(a.Create(w.ctx, user("alice"), old.Tie("s"), registry.WithKey("k"))),
			"user's login":  errOf2(a.CreatePending(w.ctx, user("alice"), old.Tie("s"))),
		} {
			if err == nil || !strings.Contains(err.Error(), want) {
				w.Errorf("got %v, want an error with %q", err, want)
			}
		}
		a.lists("alice")

		for _, key := range w.keys("*revocations") {
			w.ok(w.raw.Set(w.ctx, key, "damaged", time.Hour).Err())
		}
		s := a.login("alice")
		w.ok(errOf(a.EndUser(w.ctx, "alice")))
		a.ended(s, registry.ReasonRevoked)
		w.is(errOf2(old.Adopt(w.ctx, "s", user("alice"))), registry.ErrDamaged)
		a.adopter().adopt("s", "bob")
	})
}

func TestP2_ARepeatedSecondFactorMovesToItsOwnSessionUnlessRevoked(t *testing.T) {
	everywhere(t, func(w *world) {
		in := w.instance(registry.Config{})
		a, p := in.adopter(), in.pending("alice")
		clicks := []*registry.Try{in.try(p), in.try(p), in.try(p)}
		first, _, err := clicks[0].Complete(w.ctx, user("alice"), a.Tie("one"))
		w.ok(err)
		_, second, err := clicks[1].Complete(w.ctx, user("alice"), a.Tie("two"))
		w.ok(err)
		if _, toOwn := a.Tied(second, "two"); !toOwn {
			w.Errorf("the repeat is not tied to its session")
		}
		w.endedAs(errOf(in.Get(w.ctx, first)), registry.ReasonReplaced)
		a.refuses("one", "alice", registry.ReasonReplaced)

		w.ok(errOf(in.EndUser(w.ctx, "alice")))
		w.is(errOf2(clicks[2].Complete(w.ctx, user("alice"), a.Tie("three"))), registry.ErrNotFound)
	})
}
