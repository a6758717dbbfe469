package compat

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// before has both releases store something, and kills them.
func (w world) before(store func(first, second *instance)) {
	w.Helper()
	a, b := w.start(first), w.start(second)
	store(a, b)
	a.kill()
	b.kill()
}

// logins has the instances take turns at a login, for some rounds.
func logins(rounds int, r app.Request, instances ...*instance) (sessions []*session) {
	for range rounds {
		for _, i := range instances {
			sessions = append(sessions, i.login(r))
		}
	}
	return sessions
}

// revokes ends the user, who must have just these sessions, and follows them until nothing is left.
func (i *instance) revokes(who identity.Identity, sessions []*session, earlier ends) {
	i.Helper()
	i.counts(app.Request{Op: app.EndUser, Who: who}, len(sessions))
	i.ended(registry.ReasonRevoked, sessions...)
	i.refuses(app.Request{Op: app.GetIdentity, Who: who}, app.NotFound, "")
	i.logsOut("", earlier.add(registry.ReasonRevoked, sessions...))
	i.leavesNothing()
}

func rejectOverAMix(w world) {
	w = w.limited(5, registry.Reject)
	login := app.Request{Op: app.Create, Who: alice}
	var live, exempt []*session
	var expired *session
	w.before(func(first, second *instance) {
		live = logins(2, login, first, second)
		exempt = append(exempt, second.login(app.Request{Op: app.CreatePending, Who: alice}))
		expired = second.login(app.Request{Who: alice, Idle: time.Millisecond})
	})
	w.await(expired.Expires)

	today, logouts := w.today(), ends{expired: registry.ReasonIdle}
	live = append(live, today.login(login))
	today.refuses(login, app.Limit, "")
	today.rotate(live[0], time.Hour)
	today.write(live[1])
	today.refuses(login, app.Limit, "")
	for range live { // each end frees one seat
		logouts.add(registry.ReasonLogout, today.end(live[0]))
		live = append(live[1:], today.login(login))
		today.refuses(login, app.Limit, "")
		today.lists(app.Request{Op: app.List, Who: alice}, live...)
	}
	today.revokes(alice, append(live, exempt...), logouts)
}

func racingLoginsOverAMix(w world) {
	for name, policy := range map[string]registry.LimitPolicy{"Reject": registry.Reject, "EvictIdlest": registry.EvictIdlest} {
		w.limited(7, policy).run(name, func(w world) {
			const racers, each = 4, 3
			login := app.Request{Op: app.Create, Who: alice}
			var old []*session
			w.before(func(first, second *instance) { old = logins(2, login, first, second) })

			var admitted atomic.Int32
			var wg sync.WaitGroup
			for range racers {
				today := w.today()
				wg.Go(func() {
					for range each {
						if failure := today.try(login).Failure; failure == "" {
							admitted.Add(1)
						} else if failure != app.Limit {
							w.Error("a login gave", failure)
						}
					}
				})
			}
			wg.Wait()
			today := w.today()
			if policy == registry.Reject {
				equal(w.T, "logins that were admitted", admitted.Load(), 3)
				today.opens(old...)
			} else {
				equal(w.T, "logins that were admitted", admitted.Load(), racers*each)
				today.ended(registry.ReasonEvicted, old...)
			}
			today.counts(app.Request{Op: app.EndUser, Who: alice}, 7)
		})
	}
}

// For a user with over 32 conversations at the limit, the second release stores an eviction order.
func evictionOverAMix(w world, limit int) {
	w = w.limited(limit, registry.EvictIdlest)
	login, logouts := app.Request{Who: alice}, ends{}
	var live []*session // the idlest first
	used := func(i *instance, n int) {
		s := live[n]
		i.renew(s)
		live = append(slices.Delete(live, n, n+1), s)
	}
	evicts := func(i *instance) {
		logouts.add(registry.ReasonEvicted, live[0])
		live = append(live[1:], i.login(login))
	}
	w.before(func(first, second *instance) {
		live = slices.Concat(logins(1, login, first), logins(1, app.Request{Who: alice, Idle: shortIdle}, first, second, first), logins(limit/2-2, login, second, first))
		evicts(second)
		if limit > 32 && !w.hasField("*:u:*", "o") {
			w.Fatal("the release has stored no eviction order")
		}
		used(first, 0)
	})

	today := w.today()
	used(today, 1)
	today.write(live[2]) // neither is a use
	today.rotate(live[1], time.Hour)
	for range limit + 2 {
		idlest := live[0]
		evicts(today)
		today.ended(registry.ReasonEvicted, idlest)
		today.lists(app.Request{Op: app.List, Who: alice}, live...)
	}
	today.revokes(alice, live, logouts)
}

// The user has more old conversations than one script changes or evicts.
func loweredLimitOverAMix(w world) {
	var old, promoted []*session
	w.before(func(first, second *instance) {
		old, promoted = logins(70, app.Request{Who: alice}, first, second), logins(55, app.Request{Who: bob}, first, second)
	})

	today := w.limited(3, registry.EvictIdlest).today()
	evicted, live := old[:len(old)-2], slices.Concat(old[len(old)-2:], logins(1, app.Request{Who: alice}, today))
	today.lists(app.Request{Op: app.List, Who: alice}, live...)

	today.do(app.Request{Op: app.RegisterIdentity, Who: withRoles(bob, "auditors")})
	for _, s := range promoted {
		s.Identity.Roles = []string{"auditors"}
	}
	today.lists(app.Request{Op: app.List, Who: bob}, promoted...)
	today.counts(app.Request{Op: app.EndUser, Who: bob}, len(promoted))
	today.revokes(alice, live, ends{}.add(registry.ReasonEvicted, evicted...).add(registry.ReasonRevoked, promoted...))
}

// With over 32 conversations, a user's expired and idlest ones are found in a sorted set that no release wrote.
func largeClassesOverAMix(w world) {
	const size = 18
	phone := app.Request{Op: app.Create, Who: alice, Limit: app.ClassLimit{Class: "phone", N: size + 1, Policy: registry.Reject}}
	browser := app.Request{Who: alice, Limit: app.ClassLimit{Class: "browser", N: size, Policy: registry.EvictIdlest}}
	var plain, phones, browsers []*session
	var expired *session
	w.before(func(first, second *instance) {
		plain, phones, browsers = logins(2, app.Request{Who: alice}, first), logins(size, phone, second), logins(size, browser, second)
		expired = second.login(app.Request{Who: alice, Limit: phone.Limit, Idle: time.Millisecond})
	})
	w.await(expired.Expires)

	today := w.today()
	phones = append(phones, today.login(phone))
	today.refuses(phone, app.Limit, "")
	browsers = append(browsers, logins(2, browser, today)...)
	live := slices.Concat(plain, phones, browsers[2:])
	today.lists(app.Request{Op: app.List, Who: alice}, live...)
	today.revokes(alice, live, ends{expired: registry.ReasonIdle}.add(registry.ReasonEvicted, browsers[:2]...))
}

func classesOverAMix(w world) {
	in := func(class string, n int, policy registry.LimitPolicy) app.Request {
		return app.Request{Op: app.Create, Who: alice, Limit: app.ClassLimit{Class: class, N: n, Policy: policy}}
	}
	phone, browser := in("phone", 2, registry.Reject), in("browser", 3, registry.EvictIdlest)
	var plain, phones, browsers []*session
	w.before(func(first, second *instance) {
		plain = logins(1, app.Request{Who: alice}, first, second)
		phones, browsers = logins(1, phone, second), logins(3, browser, second)
	})

	today, logouts := w.today(), ends{}
	phones = append(phones, today.login(phone))
	today.refuses(phone, app.Limit, "")
	today.rotate(phones[0], time.Hour)
	today.refuses(phone, app.Limit, "")
	logouts.add(registry.ReasonLogout, today.end(phones[0]))
	phones[0] = today.login(phone)
	today.refuses(phone, app.Limit, "")

	today.rotate(browsers[1], time.Hour)
	browsers = append(browsers, today.login(browser))
	today.ended(registry.ReasonEvicted, browsers[0])
	today.opens(browsers[1:]...)
	last := today.login(in("browser", 2, registry.EvictIdlest)) // a smaller plan
	today.ended(registry.ReasonEvicted, browsers[:3]...)
	logouts.add(registry.ReasonEvicted, browsers[:3]...)

	live := slices.Concat(plain, phones, browsers[3:], []*session{last})
	today.lists(app.Request{Op: app.List, Who: alice}, live...)
	w.limited(len(live), registry.Reject).today().refuses(in("tablet", 1, registry.Reject), app.Limit, "")
	today.revokes(alice, live, logouts)
}

// A login takes the seat of the conversation that it replaces, and the attributes of a visit.
func replacementOverAMix(w world) {
	w = w.limited(4, registry.Reject)
	var byToken, byKey, visits []*session
	w.before(func(first, second *instance) {
		byToken = logins(1, app.Request{Who: alice}, first, second)
		visits = logins(1, app.Request{Set: map[string]app.Value{"basket": {Text: "tea"}}}, first, second)
		for _, i := range []*instance{first, second} {
			byKey = append(byKey, i.login(app.Request{Op: app.Register, Who: alice, Key: string(i.release)}))
		}
	})

	today := w.today()
	var live []*session
	for n := range byToken {
		live = append(live,
			today.login(app.Request{Who: alice, Replacing: byToken[n].ID}),
			today.login(app.Request{Op: app.Register, Who: alice, Key: byKey[n].key}))
	}
	today.ended(registry.ReasonReplaced, byToken...)
	today.opens(live...)
	today.lists(app.Request{Op: app.List, Who: alice}, live...)
	logouts := ends{}.add(registry.ReasonReplaced, slices.Concat(byToken, byKey)...)
	for _, visit := range visits {
		s := today.login(app.Request{Who: bob, Replacing: visit.ID})
		s.Attributes["basket"] = visit.Attributes["basket"]
		today.opens(s)
		today.ended(registry.ReasonReplaced, visit)
		logouts.add(registry.ReasonLogout, today.end(s))
	}
	today.revokes(alice, live, logouts)
}

func endUserOverAMix(w world, rounds int) {
	login := app.Request{Who: alice}
	var sessions, others []*session
	var switched *session
	w.before(func(first, second *instance) {
		sessions, others = logins(rounds, login, first, second), logins(1, app.Request{Who: bob}, first, second)
		switched = second.login(login)
		second.setIdentity(switched)
	})
	today := w.today()
	today.rotate(sessions[2], time.Hour)
	sessions = append(append(sessions, switched), logins(rounds, login, today)...)
	today.lists(app.Request{Op: app.List, Who: alice}, sessions...)

	spared := []*session{sessions[0], sessions[1], sessions[len(sessions)-1]}
	revoked := sessions[2 : len(sessions)-1]
	today.counts(app.Request{Op: app.EndUser, Who: alice, Except: []registry.ID{spared[0].ID, spared[1].ID, spared[2].ID}}, len(revoked))
	today.ended(registry.ReasonRevoked, revoked...)
	today.lists(app.Request{Op: app.List, Who: alice}, spared...)

	today.do(app.Request{Op: app.RegisterIdentity, Who: withRoles(alice, "auditors")})
	for _, s := range spared {
		s.Identity.Roles = []string{"auditors"}
	}
	today.opens(slices.Concat(spared, others)...)
	today.counts(app.Request{Op: app.EndUser, Who: bob}, len(others))
	today.revokes(alice, spared, ends{}.add(registry.ReasonRevoked, slices.Concat(revoked, others)...))
}

func tagsOverAMix(w world) {
	tagged := func(i *instance, n int, tags ...string) *session {
		return i.login(app.Request{Who: person(fmt.Sprint("user ", n%5)), Tags: tags})
	}
	var acme []*session
	var untagged, moving, other, pending, gone *session
	w.before(func(first, second *instance) {
		for n := range 12 {
			acme = append(acme, tagged(second, n, "acme", "all"))
		}
		untagged, moving, other = tagged(first, 0), tagged(second, 1, "acme"), tagged(second, 2, "all")
		pending = second.login(app.Request{Op: app.CreatePending, Who: alice, Tags: []string{"acme"}})
		gone = second.end(tagged(second, 3, "acme"))
	})

	today := w.today()
	retag := func(s *session, tags ...string) {
		today.changeToken(s, app.Request{Op: app.SetIdentity, Who: s.Identity, Tags: tags})
		s.Tags = tags
	}
	today.counts(app.Request{Op: app.CountTagged, Name: "acme"}, len(acme)+1)
	today.write(acme[0])
	today.rotate(acme[1], time.Hour)
	today.stepUp(acme[2])
	retag(untagged, "acme")
	retag(moving, "all")
	acme = append(acme, untagged, tagged(today, 0, "acme"), tagged(today, 1, "acme"))
	today.counts(app.Request{Op: app.CountTagged, Name: "acme"}, len(acme))
	today.lists(app.Request{Op: app.Tagged, Name: "acme"}, acme...)

	acme = append(acme, pending)
	today.counts(app.Request{Op: app.EndTagged, Name: "acme"}, len(acme))
	today.ended(registry.ReasonRevoked, acme...)
	today.counts(app.Request{Op: app.CountTagged, Name: "acme"}, 0)
	today.lists(app.Request{Op: app.Tagged, Name: "all"}, moving, other)
	today.counts(app.Request{Op: app.EndTagged, Name: "all"}, 2)
	today.logsOut("", ends{gone: registry.ReasonLogout}.add(registry.ReasonRevoked, append(acme, moving, other)...))
	today.leavesNothing()
}

func everyoneOverAMix(w world) {
	var users, visitors []*session
	var pending, gone *session
	w.before(func(first, second *instance) {
		users = append(logins(1, app.Request{Who: alice}, first, second), first.login(app.Request{Who: bob}), second.login(app.Request{Who: carol}))
		users = append(users, second.impersonate(users[0]).as)
		visitors = logins(1, app.Request{}, first, second)
		pending = second.login(app.Request{Op: app.CreatePending, Who: person("pending")})
		gone = first.end(first.login(app.Request{Who: person("gone")}))
	})

	today := w.today()
	today.counts(app.Request{Op: app.CountUsers}, 3)
	today.rotate(users[1], time.Hour)
	users = append(users, today.login(app.Request{Who: alice}), today.login(app.Request{Who: person("new")}))
	visitors = append(visitors, today.login(app.Request{}))
	today.counts(app.Request{Op: app.CountUsers}, 4)
	today.lists(app.Request{Op: app.All}, slices.Concat(users, visitors)...)

	users = append(users, pending)
	today.counts(app.Request{Op: app.EndAll}, len(users)+len(visitors))
	today.ended(registry.ReasonRevoked, slices.Concat(users, visitors)...)
	today.logsOut("", ends{gone: registry.ReasonLogout}.add(registry.ReasonRevoked, users...))
	today.leavesNothing()
}
