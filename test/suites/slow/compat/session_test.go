package compat

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// person has every field set, and characters that a format could trip over.
func person(name string) identity.Identity {
	return identity.Identity{
		UserID:      name + " {é}:1",
		Roles:       []string{"admins", "night shift"},
		Memberships: []identity.Membership{{Type: "manager", Group: "/sales:emea"}},
		Subject: identity.Subject{
			Principals: []identity.Principal{{Kind: identity.UserPrincipal, Name: name}},
			Data:       map[string]string{"upstream": "ticket of " + name},
		},
	}
}

// withRoles returns the user with other roles.
func withRoles(who identity.Identity, roles ...string) identity.Identity {
	who.Roles = roles
	return who
}

var (
	alice, bob, carol = person("alice"), person("bob"), person("carol")

	laptop = registry.Device{Name: "laptop", UserAgent: "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0", Address: "192.0.2.1"}
)

// session is a conversation as it should be now, and the ways to reach it.
type session struct {
	app.Conversation
	token    registry.Token
	key      string
	others   []registry.Token // that open it too
	former   []registry.Token // that are in their grace
	gained   []string         // the roles that former tokens lack (P10)
	retired  []registry.Token // that a release has retired
	ownRoles bool
	stored   *identity.Identity // what Identities.Get gives, if that is to be checked
	// check is what else must hold while it is live.
	check func(*instance)
}

// login starts a conversation, by default with Create, on the laptop and with two attributes.
func (i *instance) login(r app.Request) *session {
	i.Helper()
	r.Op, r.Device = cmp.Or(r.Op, app.Create), cmp.Or(r.Device, laptop)
	if r.Set == nil {
		r.Set = map[string]app.Value{"cart": {Text: "tea \x00 é", Count: 2}, "flash": {Text: "saved"}}
	}
	s := i.started(r)
	s.Identity, s.Device = r.Who, r.Device // as asked for, not as echoed
	for name, value := range r.Set {
		s.Attributes[name] = value
	}
	return s
}

// started makes a call that starts a conversation, and takes the instance's word for its contents.
func (i *instance) started(r app.Request) *session {
	i.Helper()
	reply := i.do(r)
	s := &session{Conversation: reply.Conversation, token: reply.Token, key: r.Key}
	if i.release == first { // which cannot tell these
		s.Lifetime = cmp.Or(r.Lifetime, 12*time.Hour)
		if s.token != "" && r.Who.UserID != "" {
			s.AuthenticatedAt = s.Created
		}
	}
	return s
}

// end logs a session out.
func (i *instance) end(s *session) *session {
	i.Helper()
	i.do(app.Request{Op: app.End, ID: s.ID})
	return s
}

// reads returns the calls by which the session's clients would open it.
func (s *session) reads() (requests []app.Request) {
	if s.Pending {
		return []app.Request{{Op: app.PeekPending, Token: s.token}}
	}
	for _, token := range slices.Concat(s.former, s.others, []registry.Token{s.token}) {
		if token != "" {
			requests = append(requests, app.Request{Op: app.Peek, Token: token})
		}
	}
	if s.key != "" {
		requests = append(requests, app.Request{Op: app.PeekKey, Key: s.key})
	}
	return requests
}

// use returns a read that renews the session if that is due.
func (s *session) use() app.Request {
	if s.token == "" {
		return app.Request{Op: app.Lookup, Key: s.key}
	}
	return app.Request{Op: app.Get, Token: s.token}
}

// seenBy returns the session as one of its tokens should open it.
func (s *session) seenBy(token registry.Token) *session {
	seen := *s
	if slices.Contains(s.former, token) {
		seen.Identity.Roles = slices.DeleteFunc(slices.Clone(s.Identity.Roles), func(role string) bool { return slices.Contains(s.gained, role) })
	}
	return &seen
}

// matches compares a conversation with the session, field by field. It allows for a renewal.
func (s *session) matches(t *testing.T, what string, got app.Conversation) {
	t.Helper()
	want := s.Conversation
	if got.LastSeen > want.LastSeen {
		want.Expires = min(want.Expires+got.LastSeen-want.LastSeen, want.Created+want.Lifetime.Milliseconds())
		want.LastSeen = got.LastSeen
	}
	if reflect.DeepEqual(got, want) {
		return
	}
	what = fmt.Sprintf("%s of %q", what, s.Identity.UserID)
	for field, value := range reflect.ValueOf(want).Fields() {
		equal(t, field.Name+" in "+what, reflect.ValueOf(got).FieldByIndex(field.Index).Interface(), value.Interface())
	}
}

// opens checks that the sessions open whole, in every way.
func (i *instance) opens(sessions ...*session) {
	i.Helper()
	for _, s := range sessions {
		requests := s.reads()
		if !s.Pending {
			requests = append(requests, app.Request{Op: app.PeekID, ID: s.ID})
		}
		for _, r := range requests {
			if reply := i.try(r); reply.Failure != "" {
				i.Errorf("%s, of %q: %s %s", i.describe(r), s.Identity.UserID, reply.Failure, reply.Reason)
			} else {
				s.seenBy(r.Token).matches(i.T, string(r.Op), reply.Conversation)
			}
		}
		for _, token := range s.retired {
			if failure := i.try(app.Request{Op: app.Peek, Token: token}).Failure; failure != app.Retired && failure != app.NotFound {
				i.Errorf("a retired token of %q gave %q", s.Identity.UserID, failure)
			}
		}
		if s.stored != nil {
			equal(i.T, "the stored identity", i.do(app.Request{Op: app.GetIdentity, Who: s.Identity}).Identity, *s.stored)
		}
		if s.check != nil {
			s.check(i)
		}
	}
}

// ended checks that the sessions do not open, and that their clients are told why.
func (i *instance) ended(reason registry.Reason, sessions ...*session) {
	i.Helper()
	for _, s := range sessions {
		for _, r := range s.reads() {
			i.refuses(r, app.NotFound, reason)
		}
	}
}

// lists checks that a call returns just these sessions, whole.
func (i *instance) lists(r app.Request, sessions ...*session) {
	i.Helper()
	list, found := i.do(r).Conversations, map[registry.ID]app.Conversation{}
	equal(i.T, "conversations in "+i.describe(r), len(list), len(sessions))
	for _, c := range list {
		found[c.ID] = c
	}
	for _, s := range sessions {
		if c, ok := found[s.ID]; ok {
			s.matches(i.T, string(r.Op), c)
		} else {
			i.Fatalf("%s lacks %s", i.describe(r), s.ID)
		}
	}
	if r.Op == app.List && !slices.IsSortedFunc(list, func(a, b app.Conversation) int { return cmp.Compare(a.Created, b.Created) }) {
		i.Errorf("%s does not give the oldest first", i.describe(r))
	}
}

// ends holds the reason for which each session has ended.
type ends map[*session]registry.Reason

func (e ends) add(reason registry.Reason, sessions ...*session) ends {
	for _, s := range sessions {
		e[s] = reason
	}
	return e
}

// logsOut checks that a group's listener gets just these sessions, whole, and returns their logouts.
func (i *instance) logsOut(group string, want ends) map[registry.ID]app.Logout {
	i.Helper()
	logouts, byID := i.do(app.Request{Op: app.Listen, Name: group, Count: len(want)}).Logouts, map[registry.ID]app.Logout{}
	equal(i.T, "logouts in the group "+cmp.Or(group, "default"), len(logouts), len(want))
	for _, l := range logouts {
		byID[l.Conversation.ID] = l
	}
	for s, reason := range want {
		l, ok := byID[s.ID]
		if !ok || l.Reason != reason || l.DataLost {
			i.Errorf("the logout of %q came: %t, as %q, with its data lost: %t; want %q", s.Identity.UserID, ok, l.Reason, l.DataLost, reason)
			continue
		}
		l.Conversation.LastSeen, l.Conversation.Expires = s.LastSeen, s.Expires // an end may move them
		s.matches(i.T, "the logout", l.Conversation)
	}
	return byID
}
