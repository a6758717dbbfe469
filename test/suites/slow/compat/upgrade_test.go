package compat

import (
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// In each scenario, the releases store something and are killed. Then the working tree takes over.
// Only the old instances run on.
func TestWhatTheReleasesStoredOpensWhole(t *testing.T) {
	onRealRedis(t, func(w world) {
		for _, r := range releases {
			w.run(string(r), func(w world) {
				w.run("every kind", func(w world) { everyKind(w, r) })
				w.run("graces", func(w world) { graces(w, r) })
				w.run("lost responses", func(w world) { lostResponses(w, r) })
				w.run("tombstones", func(w world) { tombstones(w, r) })
				w.run("logouts", func(w world) { logoutsOfOneGroup(w, r) })
				w.run("identity without a login", func(w world) { identityAlone(w, r) })
			})
		}
		w.run("logouts of several groups", logoutsOfSeveralGroups)
		w.run("logouts of a named group", logoutsOfANamedGroup)
		w.run("repeats", repeats)
		w.run("pending logins", pendingLogins)
		w.sealed().run("sealed pending logins", pendingLogins)
		w.run("impersonations", impersonations)
		w.run("adoption", adoption)
		w.run("revocations during an adoption", storedRevocations)
		w.sealed().run("openid", backChannelLogouts)

		w.run("mixed", func(w world) {
			w.run("Reject", rejectOverAMix)
			w.run("racing logins", racingLoginsOverAMix)
			w.run("EvictIdlest", func(w world) { evictionOverAMix(w, 6) })
			w.run("a stored eviction order", func(w world) { evictionOverAMix(w, 40) })
			w.run("a lowered limit", loweredLimitOverAMix)
			w.run("classes", classesOverAMix)
			w.run("large classes", largeClassesOverAMix)
			w.run("replacement", replacementOverAMix)
			w.run("EndUser", func(w world) { endUserOverAMix(w, 2) })
			w.run("EndUser in batches", func(w world) { endUserOverAMix(w, 45) })
			w.run("tags", tagsOverAMix)
			w.run("everyone", everyoneOverAMix)
		})
		w.run("old instances", oldInstances)
	})
}

// everyKind lets each change be the first to meet each kind of conversation, since the first may
// store it in another format.
func everyKind(w world, r release) {
	takeOver := func(w world, idle time.Duration) (*instance, []*session) {
		old := w.start(r)
		sessions := old.storeKinds(idle)
		for _, s := range sessions {
			if s.Identity.UserID != "" {
				s.stored = new(old.do(app.Request{Op: app.GetIdentity, Who: s.Identity}).Identity)
			}
		}
		old.kill()
		today := w.today()
		today.do(app.Request{Op: app.BeginAdoption})
		today.opens(sessions...)
		return today, sessions
	}
	// Every other scenario has a key ring, and on a Cluster the rest have.
	seal := w.config.Cluster
	run := func(name string, test func(world)) {
		if seal = !seal; seal {
			w.sealed().run(name+", sealed", test)
		} else {
			w.run(name, test)
		}
	}
	for n, c := range changes {
		run(c.name, func(w world) {
			today, sessions := takeOver(w, 0)
			for _, round := range [][]change{{c}, slices.Concat(changes[n+1:], changes[:n])} {
				for _, s := range sessions {
					for _, c := range round {
						c.apply(today, s)
					}
				}
				today.opens(sessions...)
			}
			today.endsAll(sessions)
		})
	}
	run("renew", func(w world) {
		today, sessions := takeOver(w, shortIdle)
		for _, s := range sessions {
			today.renew(s)
		}
		today.opens(sessions...)
		today.endsAll(sessions)
	})
	run("cache", func(w world) {
		today, sessions := takeOver(w, 0)
		holder := w.cached().today()
		holder.do(app.Request{Op: app.BeginAdoption})
		for _, s := range sessions {
			for range 8 { // more than a cache needs to take it
				holder.do(s.reads()[0])
			}
			today.write(s)
			holder.opens(s)
		}
		today.endsAll(sessions)
		holder.ended(registry.ReasonLogout, sessions[0])
	})
	run("end", func(w world) {
		today, sessions := takeOver(w, 0)
		today.endsAll(sessions)
	})
}

// endsAll ends sessions of different users, in several ways, and follows them until nothing is left.
func (i *instance) endsAll(sessions []*session) {
	i.Helper()
	all := ends{}
	for n, s := range sessions {
		r, reason := app.Request{Op: app.End, ID: s.ID, Key: s.key, Who: s.Identity}, registry.ReasonLogout
		switch {
		case s.key != "":
			r.Op = app.Unregister
		case len(s.Tags) > 0:
			r, reason = app.Request{Op: app.EndTagged, Name: s.Tags[0]}, registry.ReasonRevoked
		case s.Identity.UserID != "" && n%4 > 0:
			r.Op, reason = []app.Op{1: app.EndOwned, app.EndUser, app.UnregisterIdentity}[n%4], registry.ReasonRevoked
		}
		i.do(r)
		i.ended(reason, s)
		all[s] = reason
	}
	logouts := ends{}
	for s, reason := range all {
		if s.Identity.UserID != "" {
			logouts[s] = reason
		}
	}
	for _, l := range i.logsOut("", logouts) {
		equal(i.T, "Last for "+l.Conversation.Identity.UserID, l.Last, true)
	}
	for s, reason := range all {
		i.ended(reason, s) // by its tombstone
	}
	i.leavesNothing()
}

func identityAlone(w world, r release) {
	old := w.start(r)
	old.do(app.Request{Op: app.RegisterIdentity, Who: alice})
	want := old.do(app.Request{Op: app.GetIdentity, Who: alice}).Identity
	old.kill()

	today := w.today()
	equal(w.T, "the identity", today.do(app.Request{Op: app.GetIdentity, Who: alice}).Identity, want)
	today.counts(app.Request{Op: app.CountUsers}, 0)
	today.do(app.Request{Op: app.UnregisterIdentity, Who: alice})
	today.refuses(app.Request{Op: app.GetIdentity, Who: alice}, app.NotFound, "")
	today.leavesNothing()
}
