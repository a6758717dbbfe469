package compat

import (
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// impersonation is an actor's own session, and the one in which the actor is someone else.
type impersonation struct{ actor, as *session }

// harmless has what may happen to either conversation without ending the impersonation.
var harmless = map[string]func(*instance, impersonation){
	"nothing":              func(*instance, impersonation) {},
	"the actor writes":     func(i *instance, p impersonation) { i.write(p.actor) },
	"the actor is renewed": func(i *instance, p impersonation) { i.renew(p.actor) },
	"the actor rotates":    func(i *instance, p impersonation) { i.rotate(p.actor, time.Hour) },
	"the actor steps up":   func(i *instance, p impersonation) { i.stepUp(p.actor) },
	"the same roles again": func(i *instance, p impersonation) { i.do(app.Request{Op: app.RegisterIdentity, Who: p.actor.Identity}) },
	"it writes":            func(i *instance, p impersonation) { i.write(p.as) },
	"it rotates":           func(i *instance, p impersonation) { i.rotate(p.as, time.Hour) },
	"both rotate": func(i *instance, p impersonation) {
		i.rotate(p.as, time.Hour)
		i.rotate(p.actor, time.Hour)
	},
}

// fatal has what ends an impersonation as revoked.
var fatal = map[string]func(*instance, impersonation){
	"the actor logs out":  func(i *instance, p impersonation) { i.end(p.actor) },
	"Identities.Register": func(i *instance, p impersonation) { i.registerIdentity(p.actor) },
	"SetIdentity":         func(i *instance, p impersonation) { i.setIdentity(p.actor) },
	"the target is revoked": func(i *instance, p impersonation) {
		i.counts(app.Request{Op: app.EndUser, Who: p.as.Identity}, 1)
	},
}

func (i *instance) impersonate(actor *session) impersonation {
	i.Helper()
	return impersonation{actor, i.login(app.Request{Op: app.Impersonate, Token: actor.token, Who: person("target of " + actor.Identity.UserID)})}
}

func impersonations(w world) {
	for _, r := range releases {
		w.run("the actor is from "+string(r), func(w world) { impersonationsFollowTheirActors(w, r) })
	}
	w.run("the actor left before the upgrade", func(w world) {
		old := w.start(second)
		used, unused := old.impersonate(old.login(app.Request{Who: alice})), old.impersonate(old.login(app.Request{Who: bob}))
		old.kill()
		unaware := w.start(first) // which ends an actor and leaves the impersonation as it is
		logouts := ends{}.add(registry.ReasonLogout, unaware.end(used.actor), unaware.end(unused.actor))
		unaware.kill()

		today := w.today()
		today.ended(registry.ReasonRevoked, used.as)
		today.logsOut("", logouts.add(registry.ReasonRevoked, used.as, unused.as))
		today.leavesNothing()
	})
}

func impersonationsFollowTheirActors(w world, actorsFrom release) {
	actors, old := w.start(actorsFrom), w.start(second)
	login := func(name string) *session { return actors.login(app.Request{Who: person(name), Idle: shortIdle}) }
	pairs := map[[2]string]impersonation{}
	for change := range harmless {
		for end := range fatal {
			pairs[[2]string{change, end}] = old.impersonate(login(change + ", " + end))
		}
	}
	unused, replaced, later := old.impersonate(login("unused")), old.impersonate(login("replaced")), login("later")
	actors.kill()
	old.kill()

	today, logouts := w.today(), ends{}
	today.counts(app.Request{Op: app.CountUsers}, len(pairs)+3)
	for names, p := range pairs {
		harmless[names[0]](today, p)
		today.opens(p.actor, p.as)
		today.lists(app.Request{Op: app.List, Who: p.as.Identity}, p.as)
		fatal[names[1]](today, p)
		today.ended(registry.ReasonRevoked, p.as)
		logouts.add(registry.ReasonRevoked, p.as).add(registry.ReasonLogout, today.end(p.actor))
	}

	today.write(unused.actor)
	next := today.impersonate(replaced.actor)
	today.ended(registry.ReasonReplaced, replaced.as)
	logouts.add(registry.ReasonReplaced, replaced.as)
	fresh := today.impersonate(later)
	today.opens(next.as, fresh.as)
	for _, p := range []impersonation{unused, next, fresh} { // nobody reads these again, so the actor's logout must end them
		logouts.add(registry.ReasonRevoked, p.as).add(registry.ReasonLogout, today.end(p.actor))
	}
	today.logsOut("", logouts)
	today.leavesNothing()
}
