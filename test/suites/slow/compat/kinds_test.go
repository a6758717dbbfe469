package compat

import (
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// kind is a kind of live conversation. Its store gets a request with a user of its own and the timeouts.
type kind struct {
	name  string
	since release
	store func(*instance, app.Request) *session
}

// storeKinds stores one conversation of each kind that the instance knows.
func (i *instance) storeKinds(idle time.Duration) (sessions []*session) {
	i.Helper()
	if i.release != first {
		i.do(app.Request{Op: app.BeginAdoption})
	}
	for _, k := range kinds {
		if k.since == first || i.release != first {
			sessions = append(sessions, k.store(i, app.Request{Who: person(k.name), Idle: idle}))
		}
	}
	return sessions
}

var kinds = []kind{
	{"token", first, (*instance).login},
	{"key", first, func(i *instance, r app.Request) *session {
		r.Op, r.Key = app.Register, "key of "+r.Who.UserID
		s := i.login(r)
		s.check = func(i *instance) {
			r.Op = app.LookupOrRegister
			equal(i.T, "what LookupOrRegister finds", i.do(r).Conversation.ID, s.ID)
		}
		return s
	}},
	{"token and key", first, func(i *instance, r app.Request) *session {
		r.Key = "key of " + r.Who.UserID
		return i.login(r)
	}},
	{"anonymous", first, func(i *instance, r app.Request) *session { return i.login(app.Request{Idle: r.Idle}) }},
	{"anonymous with a key", first, func(i *instance, r app.Request) *session {
		return i.login(app.Request{Idle: r.Idle, Key: "key of " + r.Who.UserID})
	}},
	{"bare", first, func(i *instance, r app.Request) *session {
		return i.started(app.Request{Op: app.Create, Who: identity.Identity{UserID: r.Who.UserID}, Idle: r.Idle})
	}},
	{"remembered", first, func(i *instance, r app.Request) *session {
		r.Lifetime = 90 * 24 * time.Hour
		return i.login(r)
	}},
	{"single login", first, func(i *instance, r app.Request) *session {
		r.Who.Subject.SingleLogin = true
		s := i.login(r)
		s.check = func(i *instance) { i.refuses(app.Request{Op: app.Create, Who: r.Who}, app.Limit, "") }
		return s
	}},
	{"written", first, func(i *instance, r app.Request) *session {
		s := i.login(r)
		i.write(s)
		return s
	}},
	{"after a visit", first, func(i *instance, r app.Request) *session {
		basket := app.Value{Text: "from before the login"}
		r.Replacing = i.login(app.Request{Set: map[string]app.Value{"basket": basket}}).ID
		s := i.login(r)
		s.Attributes["basket"] = basket
		return s
	}},
	{"with new roles", first, func(i *instance, r app.Request) *session {
		s := i.login(r)
		i.registerIdentity(s)
		return s
	}},
	{"rotated, in grace", first, func(i *instance, r app.Request) *session {
		s := i.login(r)
		var former []registry.Token
		for range 5 {
			former = append(former, s.token)
			i.rotate(s, time.Hour)
		}
		s.former = former
		return s
	}},
	{"rotated, out of grace", first, func(i *instance, r app.Request) *session {
		s := i.login(r)
		for _, grace := range []time.Duration{0, time.Millisecond} {
			s.retired = append(s.retired, s.token)
			i.rotate(s, grace)
		}
		i.await(i.now() + 1)
		return s
	}},
	// Formats 1 and 2 cut an identity, a Subject and a device into pieces, unless it is over 512 bytes.
	{"long", first, func(i *instance, r app.Request) *session { return i.login(enlarged(r, 12)) }},
	{"very long", first, func(i *instance, r app.Request) *session { return i.login(enlarged(r, 200)) }},

	{"proved", second, func(i *instance, r app.Request) *session {
		r.Methods, r.AuthenticatedAt = []string{"hwk", "pin"}, firstProof
		return i.login(r)
	}},
	{"repeated", second, func(i *instance, r app.Request) *session {
		r.Op, r.Repeatable, r.Methods = app.Create, "form", []string{"pwd"}
		s := i.login(r)
		s.others, s.token = []registry.Token{s.token}, i.do(r).Token // the client keeps the twin
		return s
	}},
	{"stepped up", second, func(i *instance, r app.Request) *session {
		r.Methods, r.AuthenticatedAt = []string{"pwd"}, firstProof
		s := i.login(r)
		for range 2 {
			i.retiring(s, i.stepUp)
		}
		return s
	}},
	{"own roles", second, func(i *instance, r app.Request) *session {
		s := i.login(r)
		i.retiring(s, i.setIdentity)
		return s
	}},
	{"classed", second, func(i *instance, r app.Request) *session {
		r.Op, r.Limit = app.Create, app.ClassLimit{Class: "phone é", N: 1, Policy: registry.Reject}
		s := i.login(r)
		s.check = func(i *instance) { i.refuses(r, app.Limit, "") }
		return s
	}},
	{"tagged", second, func(i *instance, r app.Request) *session {
		r.Tags = []string{"\x00 \xff", "tenant:acme", strings.Repeat("long", 200)}
		s := i.login(r)
		s.check = func(i *instance) {
			for _, tag := range r.Tags {
				i.counts(app.Request{Op: app.CountTagged, Name: tag}, 1)
			}
			i.lists(app.Request{Op: app.Tagged, Name: r.Tags[0]}, s)
		}
		return s
	}},
	{"completed", second, func(i *instance, r app.Request) *session {
		return i.complete(i.login(app.Request{Op: app.CreatePending, Who: r.Who, Methods: []string{"pwd"}, AuthenticatedAt: firstProof}), r.Idle)
	}},
	{"adopted", second, func(i *instance, r app.Request) *session {
		r.Op, r.Session = app.Adopt, "session of "+r.Who.UserID
		s := i.login(r)
		s.others, s.check = []registry.Token{i.do(r).Token}, tiedTo(s, r.Session)
		return s
	}},
	{"tied", second, func(i *instance, r app.Request) *session {
		r.Session = "session of " + r.Who.UserID
		s := i.login(r)
		s.check = tiedTo(s, r.Session)
		return s
	}},
	{"cached", second, func(i *instance, r app.Request) *session {
		s := i.login(r)
		if i.release == second {
			holder := i.cached().start(second)
			holder.caches(s)
			holder.kill()
		}
		return s
	}},
}

// caches reads a session until the instance has it in its cache.
func (i *instance) caches(s *session) {
	i.Helper()
	testenv.Eventually(i, "the conversation to be cached", func() bool {
		i.do(s.use())
		return i.hasField("*:c:"+string(s.ID), "q")
	})
	i.do(s.use())
}

// enlarged gives a login n memberships, and makes the rest grow with them.
func enlarged(r app.Request, n int) app.Request {
	r.Who.UserID += strings.Repeat("u", n)
	r.Who.Subject.Data["certificate"] = strings.Repeat(rand.Text(), n)
	r.Device = registry.Device{Name: "télé", UserAgent: strings.Repeat("Mozilla/5.0 (Très long) ", n), Address: "2001:db8::1"}
	r.Set = map[string]app.Value{"cart": {Text: strings.Repeat("tea ", 20*n)}, "": {Count: 1}}
	for k := range n {
		r.Who.Memberships = append(r.Who.Memberships, identity.Membership{Type: "member", Group: fmt.Sprint("/org/unit/", k)})
		r.Set[fmt.Sprint("item ", k)] = app.Value{Count: k}
	}
	return r
}

// retiring makes a change of the token. A release retires the former token at once.
func (i *instance) retiring(s *session, change func(*session)) {
	if i.release != "" {
		s.retired = append(s.retired, s.token)
	}
	change(s)
}

func tiedTo(s *session, name string) func(*instance) {
	return func(i *instance) {
		i.counts(app.Request{Op: app.Tied, ID: s.ID, Session: name}, 1)
		i.counts(app.Request{Op: app.Tied, ID: s.ID, Session: "another"}, 0)
	}
}

// complete gives a pending login its second factor, and returns the conversation that this should start.
func (i *instance) complete(pending *session, idle time.Duration) *session {
	i.Helper()
	proof, merged := secondFactor(pending.Identity)
	s := i.started(app.Request{
		Op: app.Complete, Token: pending.token, Who: proof, Methods: []string{"otp"}, AuthenticatedAt: secondProof, Device: laptop, Idle: idle,
	})
	s.Identity, s.Attributes, s.Tags, s.Methods, s.Pending = pending.Identity, pending.Attributes, pending.Tags, pending.Methods, false
	s.Identity.Subject = merged
	s.proves("otp", secondProof)
	return s
}
