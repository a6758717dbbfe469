package compat

import (
	"crypto/rand"
	"maps"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// change does something to a session, and updates what the session should be. It passes over
// a session that it does not apply to.
type change struct {
	name  string
	apply func(*instance, *session)
}

var changes = []change{
	{"write", (*instance).write},
	{"rotate", func(i *instance, s *session) { i.rotate(s, time.Hour) }},
	{"step up", (*instance).stepUp},
	{"SetIdentity", (*instance).setIdentity},
	{"Identities.Register", (*instance).registerIdentity},
}

const (
	// shortIdle gives a conversation a renewal interval that a test can wait for.
	shortIdle       = 100 * time.Second
	renewalInterval = shortIdle / 20

	// Proofs have fixed times, in Unix milliseconds.
	firstProof, secondProof = 1_600_000_000_000, 1_700_000_000_000
)

func (i *instance) write(s *session) {
	i.Helper()
	note := app.Value{Text: rand.Text()}
	i.do(app.Request{Op: app.Apply, ID: s.ID, Set: map[string]app.Value{"note": note}, Unset: []string{"flash"}})
	i.do(app.Request{Op: app.Increment, ID: s.ID, Name: "cart"})
	if s.Attributes == nil {
		s.Attributes = map[string]app.Value{}
	}
	cart := s.Attributes["cart"]
	cart.Count++
	s.Attributes["note"], s.Attributes["cart"] = note, cart
	delete(s.Attributes, "flash")
}

// renew takes a session whose idle timeout is shortIdle.
func (i *instance) renew(s *session) {
	i.Helper()
	i.await(s.LastSeen + renewalInterval.Milliseconds())
	c := i.do(s.use()).Conversation
	if c.LastSeen <= s.LastSeen {
		i.Errorf("%q was not renewed", s.Identity.UserID)
	}
	equal(i.T, "the idle timeout after a renewal", c.Expires-c.LastSeen, shortIdle.Milliseconds())
	s.LastSeen, s.Expires = c.LastSeen, c.Expires
}

// changeToken makes a call that replaces the session's token. How long the former tokens work
// afterwards depends on the version, so the session forgets them.
func (i *instance) changeToken(s *session, r app.Request) {
	i.Helper()
	r.Token = s.token
	s.token, s.others, s.former, s.gained = i.do(r).Token, nil, nil, nil
	if s.token == r.Token || s.token.ID() != s.ID {
		i.Fatalf("%s gave no new token for the conversation", i.describe(r))
	}
}

func (i *instance) rotate(s *session, grace time.Duration) {
	i.Helper()
	if old := s.token; old != "" {
		i.changeToken(s, app.Request{Op: app.Rotate, Grace: grace})
		if grace >= time.Hour {
			s.former = []registry.Token{old}
		}
	}
}

// secondFactor is the user as another login module has them, and the Subject that the two make together.
func secondFactor(who identity.Identity) (proof identity.Identity, merged identity.Subject) {
	proof = identity.Identity{UserID: who.UserID, Subject: identity.Subject{
		Principals: []identity.Principal{{Kind: "device", Name: rand.Text()}},
		Data:       map[string]string{"upstream": "ticket of " + rand.Text()},
	}}
	merged = who.Subject
	merged.Principals = slices.Concat(merged.Principals, proof.Subject.Principals)
	if _, ok := merged.Data["upstream"]; ok {
		merged.Superseded = append(slices.Clone(merged.Superseded), merged.Data)
	}
	merged.Data = map[string]string{}
	maps.Copy(merged.Data, who.Subject.Data)
	maps.Copy(merged.Data, proof.Subject.Data)
	return proof, merged
}

func (s *session) proves(method string, at int64) {
	if s.Methods == nil {
		s.Methods = map[string]int64{}
	}
	s.Methods[method], s.AuthenticatedAt = at, max(s.AuthenticatedAt, at)
}

func (i *instance) stepUp(s *session) {
	i.Helper()
	if s.token == "" || s.Identity.UserID == "" || s.Actor != "" {
		return
	}
	proof, merged := secondFactor(s.Identity)
	at := i.now() - 1
	i.changeToken(s, app.Request{Op: app.Reauthenticate, Who: proof, Methods: []string{"otp"}, AuthenticatedAt: at})
	s.Identity.Subject = merged
	s.proves("otp", at)
}

func (i *instance) setIdentity(s *session) {
	i.Helper()
	if s.token == "" || s.Identity.UserID == "" {
		return
	}
	s.Identity.Roles, s.ownRoles = []string{"buyers", "night shift"}, true
	i.changeToken(s, app.Request{Op: app.SetIdentity, Who: s.Identity})
}

// registerIdentity takes a role away and grants another, which a session with roles of its own does not get.
func (i *instance) registerIdentity(s *session) {
	i.Helper()
	if s.Identity.UserID == "" {
		return
	}
	who := withRoles(s.Identity, "auditors", "night shift")
	i.do(app.Request{Op: app.RegisterIdentity, Who: who})
	s.gained = []string{"auditors"}
	if s.Identity.Roles = who.Roles; s.ownRoles {
		s.Identity.Roles = []string{"night shift"}
	}
	who.Subject = identity.Subject{}
	s.stored = &who
}
