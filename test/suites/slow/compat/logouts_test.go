package compat

import (
	"maps"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

func tombstones(w world, r release) {
	old, all := w.limited(1, registry.EvictIdlest).start(r), ends{}
	rotated := old.login(app.Request{Who: person("rotated")})
	old.rotate(rotated, time.Hour)
	all.add(registry.ReasonLogout, old.end(rotated), old.end(old.login(app.Request{Who: person("logged out")})))

	keyed := app.Request{Op: app.LookupOrRegister, Who: person("revoked"), Key: "ticket"}
	all.add(registry.ReasonRevoked, old.login(keyed))
	old.do(app.Request{Op: app.EndUser, Who: keyed.Who})

	evicted := old.login(app.Request{Who: alice})
	replaced := old.login(app.Request{Who: alice})
	live := old.login(app.Request{Who: alice, Replacing: replaced.ID})
	all.add(registry.ReasonEvicted, evicted).add(registry.ReasonReplaced, replaced)
	old.do(app.Request{Op: app.Listen, Count: len(all)})
	all.add(registry.ReasonLogout, old.end(old.login(app.Request{})))
	old.kill()

	today := w.today()
	for s, reason := range all {
		today.end(s) // which changes nothing
		today.ended(reason, s)
	}
	today.refuses(app.Request{Op: app.Rotate, Token: rotated.token}, app.NotFound, registry.ReasonLogout)
	today.refuses(app.Request{Op: app.Peek, Token: registry.Token(evicted.ID) + live.token[len(live.ID):]}, app.NotFound, "")
	today.refuses(keyed, app.NotFound, registry.ReasonRevoked)
	keyed.Op = app.Register
	again := today.login(keyed)
	today.opens(live, again)
	today.logsOut("", ends{}.add(registry.ReasonLogout, today.end(live), today.end(again)))
	today.leavesNothing()
}

// takes has a listener of a release take logouts that it does not finish. The listener is then killed.
func (w world) takes(r release, group string, count int, handler app.Handler) {
	w.Helper()
	old := w.start(r)
	old.do(app.Request{Op: app.Listen, Name: group, Count: count, Handler: handler})
	old.kill()
}

// attempts checks which logouts came as a retry.
func (w world) attempts(logouts map[registry.ID]app.Logout, retried ...*session) {
	w.Helper()
	again := map[registry.ID]bool{}
	for _, s := range retried {
		again[s.ID] = true
	}
	for id, l := range logouts {
		if l.Attempt < 1 || (l.Attempt > 1) != again[id] {
			w.Errorf("the logout of %q came as attempt %d", l.Conversation.Identity.UserID, l.Attempt)
		}
	}
}

func logoutsOfOneGroup(w world, r release) {
	// Each stage has a prefix of its own, as a listener takes whatever is due.
	for name, handler := range map[string]app.Handler{"claimed": app.Hangs, "retrying": app.Fails} {
		w.sealed().run(name, func(w world) {
			old := w.start(r)
			s := old.end(old.login(app.Request{Who: alice}))
			old.kill()
			w.takes(r, "", 1, handler)

			today := w.today()
			today.ended(registry.ReasonLogout, s)
			w.attempts(today.logsOut("", ends{s: registry.ReasonLogout}), s)
			today.leavesNothing()
		})
	}
	w.run("waiting", func(w world) {
		old, all := w.start(r), ends{}
		notLast, revoked := old.login(app.Request{Who: alice}), old.login(app.Request{Who: alice})
		before := w.now()
		old.end(notLast)
		old.do(app.Request{Op: app.EndUser, Who: alice})
		after := w.now()
		all.add(registry.ReasonLogout, notLast).add(registry.ReasonRevoked, revoked)
		for _, s := range old.storeKinds(0) {
			if old.end(s); s.Identity.UserID != "" {
				all.add(registry.ReasonLogout, s)
			}
		}
		idle := old.login(app.Request{Who: bob, Idle: time.Millisecond})
		aged := old.login(app.Request{Who: carol, Lifetime: time.Second}) // may still be live at the upgrade
		all.add(registry.ReasonIdle, idle).add(registry.ReasonLifetime, aged)
		old.kill()

		today := w.today()
		w.await(idle.Expires)
		today.ended(registry.ReasonIdle, idle)
		logouts := today.logsOut("", all)
		w.attempts(logouts)
		equal(w.T, "Last", []bool{logouts[notLast.ID].Last, logouts[revoked.ID].Last, logouts[idle.ID].Last}, []bool{false, true, true})
		equal(w.T, "the times of the deadlines", []int64{logouts[idle.ID].At, logouts[aged.ID].At}, []int64{idle.Expires, aged.Expires})
		if at := logouts[revoked.ID].At; at < before || at > after {
			w.Errorf("the revocation is dated %d, want from %d to %d", at, before, after)
		}
		today.leavesNothing()
	})
}

// The default group has taken nothing. Billing has finished one logout and failed at another.
// Chat's listener was killed with the first in its hands.
func logoutsOfSeveralGroups(w world) {
	old := w.start(second)
	for _, group := range []string{"default", "billing", "chat"} {
		old.do(app.Request{Op: app.Enrol, Name: group})
	}
	login := func(name string) *session { return old.login(app.Request{Who: person(name), Tags: []string{"acme"}}) }
	halfDone := old.end(login("half done"))
	old.do(app.Request{Op: app.Listen, Name: "billing", Count: 1})
	w.takes(second, "chat", 1, app.Hangs)
	failed := old.end(login("failed"))
	w.takes(second, "billing", 1, app.Fails)
	if !w.hasField("*:c:"+string(failed.ID), "u") {
		w.Fatal("the release has not shared the logout between its groups")
	}
	unshared, live := old.end(login("unshared")), login("live")
	old.kill()
	firstRelease := w.start(first)
	oldest := firstRelease.end(firstRelease.login(app.Request{Who: alice}))
	firstRelease.kill()

	today := w.today()
	today.ended(registry.ReasonLogout, halfDone, failed, unshared)
	today.counts(app.Request{Op: app.EndTagged, Name: "acme"}, 1)
	fresh := today.end(today.login(app.Request{Who: alice}))
	forBilling := ends{live: registry.ReasonRevoked}.add(registry.ReasonLogout, failed, unshared, oldest, fresh)
	forOthers := maps.Clone(forBilling).add(registry.ReasonLogout, halfDone)
	w.attempts(today.logsOut("billing", forBilling), failed)
	w.attempts(today.logsOut("", forOthers))
	w.attempts(today.logsOut("chat", forOthers), halfDone)
	today.ended(registry.ReasonLogout, halfDone, failed, unshared)
	today.leavesNothing()
}

// A named group that is alone works on the common queue.
func logoutsOfANamedGroup(w world) {
	old := w.start(second)
	failed, live := old.end(old.login(app.Request{Who: alice})), old.login(app.Request{Who: bob})
	old.kill()
	w.takes(second, "billing", 1, app.Fails)

	today := w.today()
	w.attempts(today.logsOut("billing", ends{}.add(registry.ReasonLogout, failed, today.end(live))), failed)
	today.leavesNothing()
}
