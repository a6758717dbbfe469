package main

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
)

// The views are what --json prints. Scripts rely on their names.

type userView struct {
	User string `json:"user"` // empty if anonymous
	// Quoted is for --quoted, if JSON or a command line cannot carry the ID.
	Quoted string `json:"user_quoted,omitempty"`
}

func viewUser(id string) userView {
	if needsQuoting(id) {
		return userView{id, strconv.Quote(id)}
	}
	return userView{User: id}
}

func needsQuoting(name string) bool { return !utf8.ValidString(name) || strings.Contains(name, "\x00") }

// quotedIfNeeded returns the form for --quoted of all the names, or nil if none needs it.
func quotedIfNeeded(names []string) (quoted []string) {
	if slices.ContainsFunc(names, needsQuoting) {
		for _, name := range names {
			quoted = append(quoted, strconv.Quote(name))
		}
	}
	return quoted
}

type identityView struct {
	userView
	Roles       []string `json:"roles"`
	Memberships []string `json:"memberships"`
}

func viewIdentity(who identity.Identity) identityView {
	v := identityView{viewUser(who.UserID), append([]string{}, who.Roles...), []string{}}
	for _, m := range who.Memberships {
		v.Memberships = append(v.Memberships, m.String())
	}
	return v
}

type conversationView struct {
	ID record.ID `json:"id"`
	userView
	Actor    *actorView `json:"actor,omitempty"`
	Created  time.Time  `json:"created"`
	LastSeen time.Time  `json:"last_seen"`
	Expires  time.Time  `json:"expires"`
	Device   deviceView `json:"device,omitzero"`

	now time.Time // Redis's, at the read
}

// actorView is the real user behind an impersonation.
type actorView struct {
	userView
	Conversation record.ID `json:"conversation"`
}

func viewActor(r *record.Record) *actorView {
	if r.Class != record.Impersonation {
		return nil
	}
	return &actorView{viewUser(r.Parent.User), r.Parent.ID}
}

type methodView struct {
	Name   string    `json:"name"`
	Proved time.Time `json:"proved,omitzero"` // zero if unknown
}

// viewProofs returns when the user last proved who they are, and when by each method.
func viewProofs(proofs record.Proofs) (last time.Time, methods []methodView) {
	methods = []methodView{}
	for _, name := range slices.Sorted(maps.Keys(proofs)) {
		var at time.Time
		if proofs[name] != record.UnknownTime {
			at = time.UnixMilli(proofs[name]).UTC()
		}
		if name == "" {
			last = at
		} else {
			methods = append(methods, methodView{name, at})
		}
	}
	return last, methods
}

type deviceView struct {
	Name      string `json:"name,omitempty"`
	UserAgent string `json:"user_agent,omitempty"`
	Address   string `json:"address,omitempty"`
}

func viewConversation(r *record.Record) conversationView {
	return conversationView{
		// The user ID shares its memory with the whole identity.
		ID: r.ID, userView: viewUser(strings.Clone(r.User)), Actor: viewActor(r), Device: deviceView(r.Device),
		Created: r.Created().UTC(), LastSeen: r.LastSeen().UTC(), Expires: r.Expires().UTC(), now: r.Expires().Add(-r.Remaining()),
	}
}
