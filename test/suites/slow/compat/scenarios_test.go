package compat

import (
	"cmp"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/compat/protocol"
)

var scenarios = []struct {
	name       string
	run        func(pair)
	maxPerUser int
	onLimit    registry.LimitPolicy
}{
	{name: "open", run: opens},
	{name: "renew", run: renews},
	{name: "write", run: writes},
	{name: "rotate", run: rotates},
	{name: "evict", run: evicts, maxPerUser: 2},
	{name: "evict from a crowd", run: evictsFromACrowd, maxPerUser: crowd},
	{name: "reject", run: rejects, maxPerUser: 1, onLimit: registry.Reject},
	{name: "replace", run: replaces},
	{name: "identity", run: changesIdentity},
	{name: "end", run: ends},
	{name: "revoke", run: revokes},
	{name: "end all", run: endsAll},
	{name: "expire", run: expires},
	{name: "retry", run: retries},
	{name: "watch", run: watches},
}

// everyKind starts a conversation by token, one by key, one by both, and an anonymous one.
func (i *instance) everyKind(base protocol.Request) []*session {
	i.t.Helper()
	with := func(op protocol.Op, who identity.Identity, key string) *session {
		base.Op, base.Who, base.Key = op, who, key
		return i.login(base)
	}
	return []*session{
		with(protocol.Create, alice, ""), with(protocol.Register, alice, "ticket {1}"), with(protocol.Create, bob, "ticket 2"), with(protocol.Create, nobody, ""),
	}
}

func sorted(list []protocol.Conversation) []protocol.Conversation {
	return slices.SortedFunc(slices.Values(list), func(a, b protocol.Conversation) int { return cmp.Compare(a.ID, b.ID) })
}

func conversationsOf(sessions []*session) (list []protocol.Conversation) {
	for _, s := range sessions {
		list = append(list, s.Conversation)
	}
	return sorted(list)
}

func opens(w pair) {
	all := w.a.everyKind(protocol.Request{})
	w.live(all...)
	equal(w.T, "All", sorted(w.b.do(protocol.Request{Op: protocol.All}).Conversations), conversationsOf(all))
	equal(w.T, "List", sorted(w.b.do(protocol.Request{Op: protocol.List, Who: alice}).Conversations), conversationsOf(all[:2]))
	again := w.b.do(protocol.Request{Op: protocol.LookupOrRegister, Key: all[1].key, Who: alice})
	equal(w.T, "LookupOrRegister", again.Conversation.ID, all[1].ID)
}

func renews(w pair) {
	all := w.a.everyKind(protocol.Request{Idle: 20 * time.Second}) // a use is recorded after a second
	w.awaitClock(all[3].Created + time.Second.Microseconds())
	for n, r := range []protocol.Request{
		{Op: protocol.Get, Token: all[0].token}, {Op: protocol.Lookup, Key: all[1].key}, {Op: protocol.Renew, ID: all[2].ID}, {Op: protocol.Get, Token: all[3].token},
	} {
		s, renewed := all[n], w.b.do(r).Conversation
		equal(w.T, string(r.Op)+" moved the deadline", renewed.Expires > s.Expires, true)
		s.LastSeen, s.Expires = renewed.LastSeen, renewed.LastSeen+(20*time.Second).Microseconds()
		w.live(s)
	}
}

func writes(w pair) {
	all := w.a.everyKind(protocol.Request{Set: map[string]protocol.Value{"kept": {Text: "as it was"}, "gone": {Count: 1}, "visits": {Count: 40}}})
	for _, s := range all {
		w.b.do(protocol.Request{Op: protocol.Apply, ID: s.ID, Set: map[string]protocol.Value{"new": {Text: "added"}}, Unset: []string{"gone"}})
		for _, i := range []*instance{w.b, w.a, w.b} {
			i.do(protocol.Request{Op: protocol.Increment, ID: s.ID, Name: "visits"})
		}
		s.Attributes = map[string]protocol.Value{"kept": {Text: "as it was"}, "new": {Text: "added"}, "visits": {Count: 43}}
		w.live(s)
		w.b.do(protocol.Request{Op: protocol.End, ID: s.ID})
	}
	w.a.logsOut(registry.ReasonLogout, all[:3]...)
}

func rotates(w pair) {
	for _, who := range []identity.Identity{alice, nobody} {
		s := w.a.login(protocol.Request{Who: who})
		first := *s
		s.token = w.b.do(protocol.Request{Op: protocol.Rotate, Token: first.token, Grace: time.Hour}).Token
		w.live(s, &first)
		w.a.refuses(protocol.Request{Op: protocol.Rotate, Token: first.token, Grace: time.Hour}, protocol.Rotated, "")

		second := *s
		s.token = w.a.do(protocol.Request{Op: protocol.Rotate, Token: second.token}).Token
		w.live(s)
		w.ended("", &second)
	}
}

func evicts(w pair) {
	idlest := w.a.login(protocol.Request{Op: protocol.Register, Who: alice, Key: "ticket"})
	w.awaitClock(idlest.Created)
	next := w.a.login(protocol.Request{Who: alice})
	w.awaitClock(next.Created)
	third := w.b.login(protocol.Request{Who: alice})
	w.ended(registry.ReasonEvicted, idlest)
	w.live(next, third)
	equal(w.T, "Last", w.a.logsOut(registry.ReasonEvicted, idlest)[idlest.ID].Last, false)

	fourth := w.b.login(protocol.Request{Op: protocol.Register, Who: alice, Key: "another"})
	w.ended(registry.ReasonEvicted, next)
	w.live(third, fourth)
	w.b.logsOut(registry.ReasonEvicted, next)
}

// crowd is enough seats for the working tree to keep an eviction order, of which the
// release knows nothing.
const crowd = 36

func evictsFromACrowd(w pair) {
	request := protocol.Request{Who: alice, Idle: time.Minute} // a use is recorded after three seconds
	var seats []*session
	for range crowd {
		seats = append(seats, w.a.login(request))
	}
	evict := func(i *instance, r protocol.Request) {
		w.Helper()
		seats = append(seats, i.login(r))
		w.ended(registry.ReasonEvicted, seats[0])
		seats = seats[1:]
	}
	evict(w.a, request)
	evict(w.b, request)

	w.awaitClock(seats[0].Created + (3 * time.Second).Microseconds())
	w.b.do(protocol.Request{Op: protocol.Get, Token: seats[0].token})
	seats = append(seats[1:], seats[0])
	evict(w.a, request)

	evict(w.b, protocol.Request{Who: alice, Idle: 100 * time.Millisecond})
	w.awaitClock(seats[crowd-1].Expires)
	seats[crowd-1] = w.a.login(request)
	w.live(seats[0])
	evict(w.a, request)
	equal(w.T, "live", len(w.b.do(protocol.Request{Op: protocol.List, Who: alice}).Conversations), crowd)
}

func rejects(w pair) {
	s := w.a.login(protocol.Request{Who: alice})
	w.b.refuses(protocol.Request{Op: protocol.Create, Who: alice}, protocol.Limit, "")
	w.b.refuses(protocol.Request{Op: protocol.Register, Who: alice, Key: "ticket"}, protocol.Limit, "")
	w.live(s)
	w.a.do(protocol.Request{Op: protocol.End, ID: s.ID})
	w.live(w.b.login(protocol.Request{Who: alice}))
}

func replaces(w pair) {
	var replaced []*session
	for _, heir := range []identity.Identity{alice, bob} {
		old := w.a.login(protocol.Request{Who: alice})
		w.live(w.b.login(protocol.Request{Who: heir, Replacing: old.ID}))
		w.ended(registry.ReasonReplaced, old)

		keyed := w.a.login(protocol.Request{Who: alice, Key: "for " + heir.UserID})
		w.live(w.b.login(protocol.Request{Op: protocol.Register, Who: heir, Key: keyed.key}))
		keyed.key = ""
		w.ended(registry.ReasonReplaced, keyed)
		replaced = append(replaced, old, keyed)
	}
	w.a.logsOut(registry.ReasonReplaced, replaced...)

	visitor := w.a.login(protocol.Request{Who: nobody})
	user := w.b.login(protocol.Request{Who: alice, Replacing: visitor.ID, Set: map[string]protocol.Value{"theme": {Text: "dark"}}})
	user.Attributes["cart"] = visitor.Attributes["cart"]
	w.live(user)
	w.ended(registry.ReasonReplaced, visitor)
}

func changesIdentity(w pair) {
	s := w.a.login(protocol.Request{Who: alice})
	stored := alice
	stored.Subject = identity.Subject{}
	equal(w.T, "the identity", w.b.do(protocol.Request{Op: protocol.GetIdentity, Who: alice}).Identity, stored)

	stored.Roles = []string{"demoted"}
	w.b.do(protocol.Request{Op: protocol.RegisterIdentity, Who: stored})
	equal(w.T, "the new identity", w.a.do(protocol.Request{Op: protocol.GetIdentity, Who: alice}).Identity, stored)
	s.Identity.Roles = stored.Roles
	w.live(s)

	w.b.do(protocol.Request{Op: protocol.UnregisterIdentity, Who: alice})
	w.a.refuses(protocol.Request{Op: protocol.GetIdentity, Who: alice}, protocol.NotFound, "")
	w.ended(registry.ReasonRevoked, s)
	w.a.logsOut(registry.ReasonRevoked, s)
}

func ends(w pair) {
	for _, listener := range []*instance{w.a, w.b} {
		all := w.a.everyKind(protocol.Request{})
		w.b.do(protocol.Request{Op: protocol.End, ID: all[0].ID})
		equal(w.T, "Unregister", w.b.do(protocol.Request{Op: protocol.Unregister, Key: all[1].key}).Conversation.ID, all[1].ID)
		w.b.do(protocol.Request{Op: protocol.End, ID: all[2].ID})
		w.b.do(protocol.Request{Op: protocol.End, ID: all[3].ID})
		w.ended(registry.ReasonLogout, all...)
		w.a.refuses(protocol.Request{Op: protocol.LookupOrRegister, Key: all[1].key, Who: alice}, protocol.NotFound, registry.ReasonLogout)

		logouts := listener.logsOut(registry.ReasonLogout, all[:3]...)
		for n, last := range []bool{false, true, true} {
			equal(w.T, "Last", logouts[all[n].ID].Last, last)
			equal(w.T, "Attempt", logouts[all[n].ID].Attempt, 1)
		}
		w.ended(registry.ReasonLogout, all...)
	}
}

func revokes(w pair) {
	all := w.a.everyKind(protocol.Request{})
	own, spared := w.b.login(protocol.Request{Who: alice}), w.a.login(protocol.Request{Who: alice})
	equal(w.T, "EndUser", w.b.do(protocol.Request{Op: protocol.EndUser, Who: alice, Except: []registry.ID{spared.ID}}).Count, 3)
	w.b.refuses(protocol.Request{Op: protocol.EndOwned, Who: alice, ID: all[2].ID}, protocol.NotFound, "")
	w.live(spared, all[2], all[3])
	w.b.do(protocol.Request{Op: protocol.EndOwned, Who: bob, ID: all[2].ID})
	revoked := []*session{own, all[0], all[1], all[2]}
	w.ended(registry.ReasonRevoked, revoked...)
	w.a.logsOut(registry.ReasonRevoked, revoked...)
}

func endsAll(w pair) {
	all := w.a.everyKind(protocol.Request{})
	equal(w.T, "EndAll", w.b.do(protocol.Request{Op: protocol.EndAll}).Count, len(all))
	w.ended(registry.ReasonRevoked, all...)
	w.a.logsOut(registry.ReasonRevoked, all[:3]...)
}

func expires(w pair) {
	const brief = 300 * time.Millisecond
	for reason, r := range map[registry.Reason]protocol.Request{registry.ReasonIdle: {Idle: brief}, registry.ReasonLifetime: {Lifetime: brief}} {
		all := w.a.everyKind(r)
		logouts := w.b.logsOut(reason, all[:3]...)
		for _, s := range all[:3] {
			equal(w.T, "the time of the end", logouts[s.ID].At, s.Created+brief.Microseconds())
		}
		w.awaitClock(all[3].Expires)
		for _, s := range all {
			for _, read := range s.reads() {
				equal(w.T, "a read after the deadline", w.a.try(read).Failure, protocol.NotFound)
				equal(w.T, "a read after the deadline", w.b.try(read).Failure, protocol.NotFound)
			}
		}
	}
}

func retries(w pair) {
	s := w.a.login(protocol.Request{Who: alice})
	w.a.do(protocol.Request{Op: protocol.End, ID: s.ID})
	failed := w.a.do(protocol.Request{Op: protocol.Listen, Count: 1, Fail: true}).Logouts
	equal(w.T, "Attempt", w.b.logsOut(registry.ReasonLogout, s)[s.ID].Attempt, len(failed)+1)
}

// A watch reads once when it starts and when its subscription does. The ends
// here come one by one after that, so only a published end can explain them all.
func watches(w pair) {
	all := w.b.everyKind(protocol.Request{})
	for _, s := range all {
		w.a.do(protocol.Request{Op: protocol.Watch, ID: s.ID})
	}
	channel := w.prefix + ":ends@0"
	masters := w.redis.Masters(w)
	testenv.Eventually(w, "the watches to subscribe", func() bool {
		var subscribers int64
		for _, master := range masters {
			subscribers += master.Admin().PubSubNumSub(w.Context(), channel).Val()[channel]
		}
		return subscribers > 0
	})
	for n, end := range []struct {
		request protocol.Request
		reason  registry.Reason
	}{
		{protocol.Request{Op: protocol.End, ID: all[0].ID}, registry.ReasonLogout},
		{protocol.Request{Op: protocol.Register, Key: all[1].key, Who: alice}, registry.ReasonReplaced},
		{protocol.Request{Op: protocol.EndUser, Who: bob}, registry.ReasonRevoked},
		{protocol.Request{Op: protocol.End, ID: all[3].ID}, registry.ReasonLogout},
	} {
		w.b.do(end.request)
		w.a.refuses(protocol.Request{Op: protocol.AwaitWatch, ID: all[n].ID}, protocol.NotFound, end.reason)
	}
}
