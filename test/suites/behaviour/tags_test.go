package behaviour

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// tagged checks the list and the count of a tag's conversations.
func (in instance) tagged(tag string, want ...session) {
	in.w.Helper()
	n, err := in.CountTagged(in.w.ctx, tag)
	in.w.ok(err)
	var got []session
	for c, err := range in.Tagged(in.w.ctx, tag) {
		in.w.ok(err)
		got = append(got, session{Conversation: c})
	}
	equal(in.w, fmt.Sprintf("the conversations tagged %.40q", tag), ids(got), ids(want))
	equal(in.w, "their count", n, len(want))
}

func (in instance) endsTagged(tag string, want int) {
	in.w.Helper()
	n, err := in.EndTagged(in.w.ctx, tag)
	in.w.ok(err)
	equal(in.w, "how many EndTagged ended", n, want)
}

func TestATagFindsAndEndsItsConversationsOverSeveralPages(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a, b := w.pair(registry.Config{})
		acme := registry.WithTags("acme")
		all := a.loginMany(20, acme)
		for range 260 { // two pages and a bit, in one shard
			all = append(all, a.login("alice", acme))
		}
		other := a.login("alice", registry.WithTags("globex"))
		b.tagged("acme", all...)
		b.endsTagged("acme", len(all))
		for _, s := range all {
			a.ended(s, registry.ReasonRevoked)
		}
		b.tagged("acme")
		b.endsTagged("acme", 0)
		a.lists("alice", other)
	})
}

func TestATagMayHoldAnyBytes(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		tags := []string{"\x00", "\xff\xfe", "a", "a b\r\n", "{a}*", "...............p", strings.Repeat("é", 512)}
		every := a.login("\xff ~", registry.WithTags(tags...), registry.WithTags("a"))
		equal(w, "tags", a.live(every).Tags(), slices.Sorted(slices.Values(tags)))
		a.pending("alice")
		for _, tag := range tags {
			a.tagged(tag, every, a.login("alice", registry.WithTags(tag)))
		}
		a.endsTagged("a", 2)
	})
}

func TestTheCostOfATagDoesNotGrowWithOtherConversations(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		b, commands := w.counted()
		cost := func() int64 {
			few := a.loginMany(3, registry.WithTags("acme"))
			return commands(func() { b.tagged("acme", few...); b.endsTagged("acme", 3) })
		}
		cost() // loads the script
		alone := cost()
		a.loginMany(100)
		a.loginMany(200, registry.WithTags("globex"))
		equal(w, "commands are counted", alone > 0, true)
		// An instance reads back what it has ended, in the background, which can add to one count.
		testenv.Eventually(w, "no more commands among 300 others than without", func() bool { return cost() <= alone })
	})
}

func TestCountsLeaveOutWhatHasEndedOrHoldsNoSeat(t *testing.T) {
	everywhere(t, func(w *world) {
		a, acme := w.instance(registry.Config{}), registry.WithTags("acme")
		admin, ended, expired := a.login("admin", acme), a.login("ended", acme), a.login("expired", acme, idlesSoon)
		live := []session{admin, a.login("admin", acme), a.login("alice", acme), a.impersonation(admin, "away", acme)}
		a.pending("pending", acme)
		a.visit()
		w.ok(a.End(w.ctx, ended.ID))
		reach(expired.Expires)
		check := func() {
			a.tagged("acme", live...)
			users, err := a.CountUsers(w.ctx)
			w.ok(err)
			equal(w, "users online", users, 2)
		}
		check()
		release := make(chan struct{})
		defer close(release)
		logouts := w.listen().add(a, expiry.Listener{Logout: func(context.Context, registry.Ended) error { w.hold(release); return nil }})
		testenv.Eventually(w, "both logouts to be under way", func() bool { return len(logouts.soFar(ended)) > 0 && len(logouts.soFar(expired)) > 0 })
		check() // their leases look like deadlines
	})
}

func TestAnImpersonationLeavesItsTagsCountWithItsActor(t *testing.T) {
	everywhere(t, func(w *world) {
		a, tagged := w.instance(registry.Config{}), registry.WithTags("tenant:acme")
		a.login("bob", tagged)
		admin := a.login("alice")
		w.ok(errOf2(a.Impersonate(w.ctx, admin.token, user("bob"), tagged)))
		for _, want := range []int{2, 1} { // no listener runs, and nothing else reads it
			n, err := a.CountTagged(w.ctx, "tenant:acme")
			w.ok(err, a.End(w.ctx, admin.ID))
			equal(w, "the count", n, want)
		}
	})
}
