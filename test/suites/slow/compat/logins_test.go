package compat

import (
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// A client sends its request again, and the repeat reaches an upgraded instance.
func repeats(w world) {
	old := w.start(second)
	login := app.Request{Op: app.Create, Who: alice, Repeatable: "form", Methods: []string{"pwd"}}
	s := old.login(login)
	pending := old.login(app.Request{Op: app.CreatePending, Who: bob, Methods: []string{"pwd"}, AuthenticatedAt: firstProof})
	completion := app.Request{Op: app.Complete, Token: pending.token, Who: bob, Methods: []string{"otp"}, AuthenticatedAt: secondProof}
	completed := old.started(completion)
	old.kill()

	today := w.limited(1, registry.Reject).today()
	s.others = append(s.others, today.do(login).Token)
	completed.others = append(completed.others, today.do(completion).Token)
	today.opens(s, completed)
	today.endsAll([]*session{s, completed})
}

func pendingLogins(w world) {
	old := w.start(second)
	pending := func(name string, tries int) *session {
		s := old.login(app.Request{
			Op: app.CreatePending, Who: person(name), Tags: []string{name}, Methods: []string{"pwd"}, AuthenticatedAt: firstProof,
		})
		for range tries {
			old.do(app.Request{Op: app.TryPending, Token: s.token})
		}
		return s
	}
	untried, lastTry, written := pending("untried", 0), pending("last try", 4), pending("written", 1)
	guessed, spent, revoked, untagged := pending("guessed", 3), pending("spent", 5), pending("revoked", 1), pending("untagged", 0)
	demoted := pending("demoted", 1)
	old.kill()

	today := w.limited(1, registry.Reject).today()
	today.opens(untried, lastTry, written, guessed, revoked, untagged, demoted)
	today.refuses(app.Request{Op: app.Get, Token: untried.token}, app.NotFound, "")
	today.lists(app.Request{Op: app.List, Who: untried.Identity})
	today.counts(app.Request{Op: app.CountUsers}, 0)

	today.write(written)
	today.registerIdentity(demoted)
	logouts := ends{}
	for _, p := range []*session{untried, lastTry, written, demoted} {
		s := today.complete(p, 0)
		today.opens(s)
		today.counts(app.Request{Op: app.CountTagged, Name: s.Tags[0]}, 1)
		logouts.add(registry.ReasonLogout, today.end(s))
	}

	today.write(guessed)
	for range 2 {
		today.do(app.Request{Op: app.TryPending, Token: guessed.token})
	}
	for _, s := range []*session{guessed, spent} {
		today.refuses(app.Request{Op: app.TryPending, Token: s.token}, app.NoMoreTries, "")
	}
	for _, s := range []*session{guessed, spent, revoked} {
		today.counts(app.Request{Op: app.EndUser, Who: s.Identity}, 1)
	}
	today.counts(app.Request{Op: app.EndTagged, Name: "untagged"}, 1)
	today.ended(registry.ReasonRevoked, revoked, untagged)
	today.logsOut("", logouts.add(registry.ReasonRevoked, guessed, spent, revoked, untagged))
	today.leavesNothing()
}

func adoption(w world) {
	old := w.start(second)
	old.do(app.Request{Op: app.BeginAdoption})
	adopt := func(name string) app.Request { return app.Request{Op: app.Adopt, Who: person(name), Session: name} }
	settled := old.end(old.login(adopt("settled")))
	old.do(app.Request{Op: app.Listen, Count: 1})
	waiting := old.end(old.login(adopt("waiting")))
	live, written, steppedUp := old.login(adopt("live")), old.login(adopt("written")), old.login(adopt("stepped up"))
	old.stepUp(steppedUp)
	tied := old.login(app.Request{Who: person("tied"), Session: "tied"})
	old.kill()

	today := w.today()
	today.do(app.Request{Op: app.BeginAdoption})
	today.write(written)
	for name, s := range map[string]*session{"live": live, "written": written} {
		s.others = append(s.others, today.do(adopt(name)).Token)
		today.opens(s)
	}
	for name, s := range map[string]*session{"stepped up": steppedUp, "tied": tied} {
		today.refuses(adopt(name), app.Retired, "")
		today.write(s)
		today.refuses(adopt(name), app.Retired, "")
	}
	logouts := ends{}.add(registry.ReasonLogout, waiting, today.end(live), today.end(written), today.end(steppedUp), today.end(tied))
	refused := func() {
		for _, name := range []string{"settled", "waiting", "live", "written", "stepped up", "tied"} {
			today.refuses(adopt(name), app.NotFound, registry.ReasonLogout)
		}
	}
	refused()
	today.logsOut("", logouts)
	refused()
	today.ended(registry.ReasonLogout, settled)
	today.leavesNothing()
}

func storedRevocations(w world) {
	old := w.start(second)
	old.do(app.Request{Op: app.BeginAdoption})
	old.do(app.Request{Op: app.EndAll})
	between := w.now() + 1
	w.await(between)
	old.do(app.Request{Op: app.EndUser, Who: alice})
	old.do(app.Request{Op: app.EndTagged, Name: "acme"})
	old.kill()

	today := w.today()
	today.do(app.Request{Op: app.EndUser, Who: carol}) // only the release has said that an adoption is under way
	today.do(app.Request{Op: app.BeginAdoption})
	for name, r := range map[string]app.Request{
		"before everyone's":   {Who: bob, AuthenticatedAt: between - time.Minute.Milliseconds()},
		"at an unknown time":  {Who: bob},
		"before its user's":   {Who: alice, AuthenticatedAt: between},
		"before its tag's":    {Who: bob, AuthenticatedAt: between, Tags: []string{"acme"}},
		"before a recent one": {Who: carol, AuthenticatedAt: between},
	} {
		r.Op, r.Session = app.Adopt, name
		today.refuses(r, app.NotFound, registry.ReasonRevoked)
	}
	today.endsAll([]*session{today.login(app.Request{Op: app.Adopt, Who: bob, Session: "spared", AuthenticatedAt: between})})
}
