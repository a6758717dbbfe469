package record

import (
	"cmp"
	"slices"
	"strings"
)

// Body is all that only Go reads of a conversation, but for the attributes. It changes as
// a whole, by a compare-and-swap on [Header.Version].
type Body struct {
	// User is empty if the conversation is anonymous.
	User string
	Credentials
	Subject Subject
	Device  Device
	Class   Class
	// Key is the digest of a caller's key, or empty.
	Key Digest
	Tie Tie
	// Parent is the conversation that this one depends on, and Child the last one that
	// was started from this.
	Parent Parent
	Child  ID
	// Tries counts the tries at a second factor.
	Tries int64
	// LoginRights is what the login had, once the conversation has roles of its own.
	LoginRights Rights

	unknown string // fields of a later release
}

// Parent is a conversation without which another does not open.
type Parent struct {
	Ref
	// Rights is what [Body.RightsDigest] gave when the child started.
	Rights Digest
}

// Tie says how a conversation belongs to a session of another library, which its key names.
type Tie int64

// The ties.
const (
	NoTie Tie = iota
	// Tied is a login of its own, made beside that session.
	Tied
	// Adopted was made from the session, so whoever has the session may have a token.
	Adopted
)

// IsTombstone reports whether only the tokens are left.
func (b *Body) IsTombstone() bool { return b.Grant.Rights == "" }

// RightsDigest changes with the memberships and the roles.
func (b *Body) RightsDigest() Digest {
	var p packer
	p.string(b.User)
	return DigestOf("rights:" + string(p) + string(b.Grant.Rights))
}

// Clone returns a copy that may be changed.
func (b *Body) Clone() *Body {
	next := *b
	next.tokens, next.retired = slices.Clone(b.tokens), slices.Clone(b.retired)
	return &next
}

// Pack checks the limits that its parts have not, and returns the stored form.
func (b *Body) Pack() (string, error) {
	return b.pack(), cmp.Or(
		Within("the length of the user ID", len(b.User), MaxName),
		Within("the stored size of the Subject", len(b.Subject.Current)+len(b.Subject.Superseded), MaxIdentity),
		b.Device.check(),
	)
}

// Class is a kind of conversation with a limit of its own. It is one word, and empty
// for an ordinary conversation.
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

// Pool returns the short name under which a user's index counts the class.
func (c Class) Pool() string {
	if c == "" || c.Exempt() {
		return string(c)
	}
	return namedClass + string(DigestOf("class:" + string(c))[:12])
}
