package behaviour

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
)

const secret = "sixteen bytes or more, "

func (w *world) issue(from session, name string, lasts time.Duration) session {
	w.Helper()
	token, err := from.IssueToken(w.ctx, secret+name, lasts)
	w.ok(err)
	return session{from.Conversation, token}
}

func TestAnIssuedTokenWorksForItsTimeAndNoLongerThanItsConversation(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		s := a.login("alice")
		brief, long := w.issue(s, "brief", soon), w.issue(s, "long", time.Hour)
		equal(w, "the same secret's token", w.issue(s, "long", 2*time.Hour).token, long.token)
		expires, firstUse := a.live(s).Issued(secret + "long")
		equal(w, "before its first use", [2]any{expires.Sub(s.Created).Round(time.Hour), firstUse.IsZero()}, [2]any{2 * time.Hour, true})
		equal(w, "the end of the token that opened it", b.live(long).TokenExpires(), expires)
		equal(w, "the login's token has an end", a.live(s).TokenExpires().IsZero(), true)
		_, firstUse = a.live(s).Issued(secret + "long")
		equal(w, "its first use is recorded", firstUse.IsZero(), false)

		reach(time.Now().Add(soon))
		w.is(errOf(b.Get(w.ctx, brief.token)), registry.ErrNotFound)
		w.ok(a.End(w.ctx, s.ID))
		b.ended(long, registry.ReasonLogout)
		w.endedAs(errOf(s.IssueToken(w.ctx, secret, time.Hour)), registry.ReasonLogout)
		w.is(errOf(a.visit().IssueToken(w.ctx, secret, time.Hour)), registry.ErrNotFound)
	})
}

func TestNoCallLetsAnIssuedTokenOutliveItsTime(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		for name, next := range map[string]func(session) session{
			"a step-up": func(s session) session { return w.issued(a.Reauthenticate(w.ctx, s.token, user("alice"))) },
			"a switch":  func(s session) session { return w.issued(a.SetIdentity(w.ctx, s.token, user("alice"))) },
			"an issue":  func(s session) session { return w.issue(session{a.live(s), s.token}, "again", 24*time.Hour) },
			"a rotation": func(s session) session {
				token, err := a.Rotate(w.ctx, s.token, 0)
				w.ok(err)
				return session{s.Conversation, token}
			},
		} {
			s := w.issue(a.login("alice"), "first", time.Minute)
			want := a.live(s).TokenExpires()
			equal(w, "the end of the token from "+name, a.live(next(s)).TokenExpires(), want)
		}
	})
}

func TestAnImpersonationEndsWithTheIssuedTokenThatBeganIt(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s := w.issue(a.login("alice"), "first", time.Minute)
		asBob := w.issued(a.Impersonate(w.ctx, s.token, user("bob"), registry.WithTimeouts(24*time.Hour, 24*time.Hour)))
		equal(w, "it lasts a minute at most", asBob.Lifetime() <= time.Minute, true)
	})
}

func TestAnImpersonationsTokenExpiresWithItsActor(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		own := w.issued(a.Create(w.ctx, user("alice"), registry.WithTimeouts(time.Hour, 10*time.Minute)))
		asBob := w.issued(a.Impersonate(w.ctx, own.token, user("bob")))
		equal(w, "the deadlines at its start and at a read", []time.Time{asBob.TokenExpires(), a.live(asBob).TokenExpires()}, []time.Time{own.Expires, own.Expires})
	})
}

func TestASnapshotKnowsTheEndOfItsTokenOnceThatIsForgotten(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.login("alice")
		first := w.issue(s, "first", time.Minute)
		stream := a.live(first)
		for i := range 16 {
			w.issue(s, fmt.Sprint(i), time.Hour)
		}
		w.is(errOf(a.Get(w.ctx, first.token)), registry.ErrNotFound)
		renewed, err := a.Renew(w.ctx, stream)
		w.ok(err)
		equal(w, "the token's end", renewed.TokenExpires(), stream.TokenExpires())
	})
}

func TestP10_AnOldTokenGainsNothingByIssuingAnother(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		old := a.loginAs(withRoles("alice", "users"))
		stepped := w.issued(a.Reauthenticate(w.ctx, old.token, user("alice"), registry.WithMethods("otp")))
		equal(w, "the old token's methods", methodsOf(a.live(w.issue(old, "old", time.Hour))), nil)
		equal(w, "the new token's methods", methodsOf(a.live(w.issue(stepped, "new", time.Hour))), []string{"otp"})
		w.ok(errOf(a.Rotate(w.ctx, stepped.token, 0)))
		w.is(errOf(old.IssueToken(w.ctx, secret, time.Hour)), registry.ErrRetired)
	})
}

func TestIssuedTokensDoNotPileUp(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.login("alice")
		var all []session
		for i := range 100 {
			all = append(all, w.issue(s, fmt.Sprint(i), time.Hour))
		}
		w.is(errOf(a.Get(w.ctx, all[83].token)), registry.ErrNotFound)
		a.live(all[84])
		a.live(s)
		equal(w, "the conversation is still in pieces", w.raw.HLen(w.ctx, w.hashOf(s.ID)).Val() > 4, true)
	})
}

func TestATagIsWalkedInOrderFromAnyPlace(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		all := a.loginMany(w.scaled(200), registry.WithTags("acme"))
		for range w.scaled(300) { // more than a page of one shard
			all = append(all, a.login("busy", registry.WithTags("acme")))
		}
		a.login("busy", registry.WithTags("other"))
		want := ids(all)
		for _, from := range []int{-1, 0, len(want) / 3, len(want) / 2, len(want) - 2} {
			var got []registry.ID
			for c, err := range a.TaggedAfter(w.ctx, "acme", slices.Concat([]registry.ID{""}, want)[from+1]) {
				w.ok(err)
				got = append(got, c.ID)
			}
			equal(w, fmt.Sprint("the IDs after number ", from), got, want[from+1:])
		}
	})
}
