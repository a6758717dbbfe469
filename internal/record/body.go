package record

import (
	"cmp"
	"fmt"
	"slices"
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

// The tags of a body's fields. See [unpacker.fields] for odd and even ones.
const (
	userTag        = 1
	rightsTag      = 3
	ownRolesTag    = 5
	proofsTag      = 7
	tagsTag        = 9
	tokenTag       = 11
	subjectTag     = 13
	supersededTag  = 15
	classTag       = 17
	keyTag         = 19
	tieTag         = 21
	parentTag      = 23
	childTag       = 25
	triesTag       = 27
	deviceTag      = 2
	retiredTag     = 4
	loginRightsTag = 6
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

func (b *Body) pack() string {
	p := make(packer, 0, 256)
	p.field(userTag, b.User)
	p.field(subjectTag, b.Subject.Current)
	p.field(supersededTag, b.Subject.Superseded)
	p.field(deviceTag, b.Device.pack())
	p.field(classTag, string(b.Class))
	p.field(keyTag, string(b.Key))
	p.numberField(tieTag, int64(b.Tie))
	if b.Parent.ID != "" {
		var parent packer
		parent.string(string(b.Parent.ID), b.Parent.User, string(b.Parent.Rights))
		p.field(parentTag, string(parent))
	}
	p.field(childTag, string(b.Child))
	p.numberField(triesTag, b.Tries)
	p.field(loginRightsTag, string(b.LoginRights))
	p = append(p, b.unknown...)
	p.credentials(&b.Credentials) // last, so that a body which is cut short opens for nobody
	return string(p)
}

func (b *Body) unpack(packed string) error {
	u := &unpacker{rest: packed}
	b.unknown = u.fields(func(tag uint64, value string) bool {
		switch tag {
		case userTag:
			b.User = value
		case subjectTag:
			b.Subject.Current = value
		case supersededTag:
			b.Subject.Superseded = value
		case deviceTag:
			u.within(value, func() { b.Device = u.device() })
		case classTag:
			b.Class = Class(value)
		case keyTag:
			b.Key = Digest(value)
		case tieTag:
			b.Tie = Tie(u.numberIn(value))
		case parentTag:
			u.within(value, func() { b.Parent = Parent{Ref{u.id(u.string()), u.string()}, Digest(u.string())} })
		case childTag:
			b.Child = u.id(value)
		case triesTag:
			b.Tries = u.numberIn(value)
		case loginRightsTag:
			b.LoginRights = u.rights(value)
		default:
			return u.credentialsField(&b.Credentials, tag, value)
		}
		return true
	})
	switch {
	case u.failed || !b.Class.known(): // it may have been a pending login
		return Damaged("the body is malformed")
	case u.newer:
		return fmt.Errorf("%w: it needs a field that this release does not know", ErrNewerFormat)
	}
	return nil
}

func (u *unpacker) id(value string) ID {
	id, ok := ParseID(value)
	if !ok {
		u.fail()
	}
	return id
}
