package format

import (
	"cmp"
	"math"
	"strings"
)

// Class is a kind of conversation with a limit of its own. It is one word.
type Class string

// These two are listed in their user's identity hash like any other, so that a
// revocation finds them, but count against no other limit.
const (
	Pending       Class = "p"
	Impersonation Class = "i"
)

const namedClass = "c"

// NamedClass returns a class of the app's.
func NamedClass(name string) Class { return Class(namedClass + text.EncodeToString([]byte(name))) }

// Name undoes [NamedClass]. It is empty for any other class.
func (c Class) Name() string {
	encoded, named := strings.CutPrefix(string(c), namedClass)
	if name, err := text.DecodeString(encoded); named && err == nil {
		return string(name)
	}
	return ""
}

// Exempt reports whether the class takes no seat of its user's.
func (c Class) Exempt() bool { return c == Pending || c == Impersonation }

func (c Class) known() bool { return c == "" || c.Exempt() || strings.HasPrefix(string(c), namedClass) }

// Class is empty for an ordinary conversation.
func (b *body) Class() Class { return b.class }

// HasOwnRoles reports whether [Edit.SetOwnRoles] has been applied.
func (b *body) HasOwnRoles() bool { return b.fields[ownRolesField] != "" }

// Tries counts the second factors that have been tried. A count that cannot be read leaves none.
func (b *body) Tries() int64 {
	w := Split(cmp.Or(b.fields[triesField], "0"))
	if n := w.Number(); w.Whole() {
		return n
	}
	return math.MaxInt32
}

// Actor is the conversation of the user who is behind an impersonation.
type Actor struct {
	Ref
	// Rights is what [Record.Rights] was at the start.
	Rights Digest
}

func (a Actor) word() string {
	if a.ID == "" {
		return ""
	}
	return string(a.ID) + "." + string(a.Rights) + "." + text.EncodeToString([]byte(a.User))
}

func parseActor(word string) Actor {
	parts := strings.Split(word, ".")
	if id, ok := ParseID(parts[0]); ok && len(parts) == 3 {
		user, _ := text.DecodeString(parts[2])
		return Actor{Ref{id, string(user)}, Digest(parts[1])}
	}
	return Actor{}
}

// Actor returns the zero value if there is none, or it cannot be read.
func (b *body) Actor() Actor { return parseActor(b.fields[actorField]) }

// Impersonation returns the last one that was started from this conversation, or "".
func (b *body) Impersonation() ID {
	id, _ := ParseID(b.fields[impersonationField])
	return id
}

// Rights returns a digest of the user ID, the memberships and the roles.
func (b *body) Rights() Digest { return TokenDigest("rights:" + identityPieces.join(b.fields)) }

// Describe fills in e from the word that a script has for a conversation's class and actor.
func (e *End) Describe(word string) {
	e.Pending, e.Actor = Class(word) == Pending, parseActor(word).User
}
