package compat

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// In each scenario, a release still runs when the working tree has stored format 3.
func oldInstances(w world) {
	for _, r := range releases {
		w.run(string(r), func(w world) {
			w.run("conversations", func(w world) { oldMeetsConversations(w, r) })
			w.run("an index", func(w world) { oldMeetsAnIndex(w, r) })
			w.run("a replacement", func(w world) { oldReplaces(w, r) })
			w.run("its listener", func(w world) { oldListens(w, r, "default") })
		})
	}
	w.run("a listener of several groups", func(w world) { oldListens(w, second, "default", "billing") })
	w.run("its cache", oldCaches)
	w.run("an actor", oldMeetsAnActor)
	w.run("a browser", oldMeetsABrowser)
}

// contents returns what is stored, and when it expires. It leaves out the receipts, and the
// revocations that an adoption records before it ends anything.
func (w world) contents() map[string]string {
	w.Helper()
	found := map[string]string{}
	for key, master := range w.keys("*") {
		if strings.Contains(key, "}:r:") || strings.HasSuffix(key, "}:revocations") || strings.Contains(key, "}:in:") {
			continue
		}
		ctx := w.Context()
		expires, err := master.PExpireTime(ctx, key).Result()
		assert.OK(w, err)
		// The commands for other types give nothing.
		found[key] = fmt.Sprint(expires, master.HGetAll(ctx, key).Val(), master.ZRangeWithScores(ctx, key, 0, -1).Val(), master.Get(ctx, key).Val())
	}
	return found
}

// failsLoudly checks that each call gives ErrNewerFormat, and that together they change nothing.
func (i *instance) failsLoudly(requests ...app.Request) {
	i.Helper()
	before := i.contents()
	for _, r := range requests {
		i.refuses(r, app.NewerFormat, "")
	}
	after := i.contents()
	equal(i.T, "the keys", slices.Sorted(maps.Keys(after)), slices.Sorted(maps.Keys(before)))
	for key := range before {
		equal(i.T, key, after[key], before[key])
	}
}

// changesOf returns the calls by which an old instance would change or end a session that it has read.
func (i *instance) changesOf(s *session) []app.Request {
	requests := []app.Request{
		{Op: app.Apply, ID: s.ID, Set: map[string]app.Value{"note": {Text: "lost"}}},
		{Op: app.Increment, ID: s.ID, Name: "cart"},
		{Op: app.End, ID: s.ID},
	}
	if s.key != "" {
		requests = append(requests, app.Request{Op: app.Unregister, Key: s.key})
	}
	if s.token != "" {
		requests = append(requests, app.Request{Op: app.Rotate, Token: s.token})
	}
	if s.Identity.UserID == "" {
		return requests
	}
	ops := []app.Op{app.Create, app.Register, app.List, app.EndOwned, app.EndUser, app.GetIdentity, app.RegisterIdentity, app.UnregisterIdentity}
	if i.release != first && s.token != "" {
		ops = append(ops, app.Reauthenticate, app.SetIdentity, app.CreatePending)
	}
	for _, op := range ops {
		requests = append(requests, app.Request{Op: op, ID: s.ID, Token: s.token, Who: s.Identity, Key: "another key"})
	}
	return requests
}

func oldMeetsConversations(w world, r release) {
	old, today := w.start(r), w.today()
	sessions := old.storeKinds(0)
	today.do(app.Request{Op: app.BeginAdoption})
	fresh := today.login(app.Request{Who: alice, Tags: []string{"acme"}})
	requests := []app.Request{{Op: app.All}, {Op: app.EndAll}}
	for _, s := range append(sessions, fresh) {
		today.write(s)
		requests = slices.Concat(requests, s.reads(), old.changesOf(s), []app.Request{s.use(), {Op: app.PeekID, ID: s.ID}})
	}
	if r != first {
		requests = append(requests,
			app.Request{Op: app.Tagged, Name: "acme"}, app.Request{Op: app.EndTagged, Name: "acme"},
			app.Request{Op: app.Impersonate, Token: fresh.token, Who: bob})
	}
	old.failsLoudly(requests...)
	today.opens(append(sessions, fresh)...)
	today.endsAll(append(sessions, fresh))
}

// One login on the working tree rewrites the user's index, and leaves the other conversations as
// they are. An old instance can read those until a renewal is due, but cannot change or end them.
func oldMeetsAnIndex(w world, r release) {
	old, today := w.start(r), w.today()
	s, other := old.login(app.Request{Who: alice, Idle: shortIdle}), old.login(app.Request{Who: bob})
	recent, fresh := old.login(app.Request{Who: alice}), today.login(app.Request{Who: alice})
	equal(w.T, "what the release opens", old.do(recent.use()).Conversation.ID, recent.ID)
	w.await(s.LastSeen + renewalInterval.Milliseconds())
	old.failsLoudly(append(old.changesOf(s), s.use(), app.Request{Op: app.Renew, ID: s.ID}, s.reads()[0])...)

	old.write(other)
	today.opens(other)
	old.refuses(app.Request{Op: app.EndAll}, app.NewerFormat, "") // but it ends what it can
	today.ended(registry.ReasonRevoked, other)
	today.opens(s, recent, fresh)
	today.revokes(alice, []*session{s, recent, fresh}, ends{other: registry.ReasonRevoked})
}

// An old instance refuses a login that would replace what it cannot read.
// Register has stored its login by then, and takes it back with a logout.
func oldReplaces(w world, r release) {
	old, today := w.start(r), w.today()
	visit, keyed := today.login(app.Request{}), today.login(app.Request{Op: app.Register, Who: alice, Key: "ticket"})
	old.refuses(app.Request{Op: app.Create, Who: bob, Replacing: visit.ID}, app.NewerFormat, "")
	old.refuses(app.Request{Op: app.Register, Who: bob, Key: keyed.key}, app.NewerFormat, "")
	old.refuses(app.Request{Op: app.LookupOrRegister, Who: bob, Key: keyed.key}, app.NewerFormat, "")
	today.opens(visit, keyed)
	today.lists(app.Request{Op: app.All}, visit, keyed)
	undone := today.do(app.Request{Op: app.Listen, Count: 1}).Logouts[0]
	equal(w.T, "whose login was taken back", undone.Conversation.Identity.UserID, bob.UserID)
	today.endsAll([]*session{visit, keyed})
}

// An old listener puts off each logout that it cannot read, and runs the others.
func oldListens(w world, r release, groups ...string) {
	old, listener, today := w.start(r), w.start(r), w.today()
	for _, group := range groups {
		today.do(app.Request{Op: app.Enrol, Name: group})
	}
	readable, indexed := old.login(app.Request{Who: bob}), old.end(old.login(app.Request{Who: alice}))
	live := today.login(app.Request{Who: alice})
	putOff := ends{today.login(app.Request{Who: carol, Idle: time.Millisecond}): registry.ReasonIdle}.
		add(registry.ReasonLogout, indexed, today.end(today.login(app.Request{Who: person("ended")})))

	began, ran := w.now(), make(chan []app.Logout, 1)
	go func() { ran <- listener.try(app.Request{Op: app.Listen, Count: 1}).Logouts }()
	for s := range putOff {
		testenv.Eventually(w, "the release to put a logout off", func() bool { return w.dueAt(s) > began+time.Second.Milliseconds() })
	}
	old.end(readable)
	if logouts := testenv.Receive(w, "the release's listener", ran); len(logouts) != 1 || logouts[0].Conversation.ID != readable.ID {
		w.Errorf("the release ran %+v, want only the logout that it can read", logouts)
	}
	testenv.Eventually(w, "a warning", func() bool { return strings.Contains(listener.log(), "newer release") })

	putOff.add(registry.ReasonLogout, today.end(live))
	for _, group := range groups {
		w.attempts(today.logsOut(group, putOff))
		putOff.add(registry.ReasonLogout, readable) // only the first group has had it
	}
	today.leavesNothing()
}

// dueAt returns a session's score in the common due set.
func (w world) dueAt(s *session) (at int64) {
	for key, master := range w.keys("*:due") {
		score, err := master.ZScore(w.Context(), key, string(s.ID)+s.Identity.UserID).Result()
		if err != redis.Nil { //nolint:errorlint // never wrapped
			assert.OK(w, err)
			at = int64(score)
		}
	}
	return at
}

// P9 holds across the versions: an old cache serves nothing that the working tree has changed or ended.
func oldCaches(w world) {
	old, today := w.cached().start(second), w.today()
	for name, change := range map[string]func(*session){"written": today.write, "ended": func(s *session) { today.end(s) }} {
		s := old.login(app.Request{Who: person(name)})
		old.caches(s)
		change(s)
		if failure := old.try(s.use()).Failure; failure != app.NewerFormat {
			w.Errorf("the %s conversation gave %q", name, failure)
		}
	}
}

// An old instance does not take an actor that it cannot read for one who has left.
func oldMeetsAnActor(w world) {
	old, today := w.start(second), w.today()
	p := old.impersonate(old.login(app.Request{Who: alice}))
	today.write(p.actor)
	old.failsLoudly(p.as.use(), app.Request{Op: app.Rotate, Token: p.as.token})
	today.opens(p.actor, p.as)
}

// The browser gets 503, and keeps its cookie.
func oldMeetsABrowser(w world) {
	site := newSite(w, false)
	today, old := w.today(), w.start(second)
	today.do(app.Request{Op: app.ServeOpenID, OpenID: site.OpenID})
	browser, token := site.logIn(w)

	elsewhere := site.OpenID // another port gets the same cookies
	elsewhere.Address = testenv.FreeAddress(w)
	old.do(app.Request{Op: app.ServeOpenID, OpenID: elsewhere})
	browser.Get("http://"+elsewhere.Address).Want(http.StatusServiceUnavailable, "")
	browser.Get(site.home).Want(http.StatusOK, string(token))
}
