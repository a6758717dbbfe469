package record

import (
	"cmp"
	"fmt"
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
	Stamps      Stamps
	Trail       Trail
	// Anchor is what httpsession checks a browser's cookies against. With Anchored, a token without
	// a [Term] opens the conversation for no other caller.
	Anchor   string
	Anchored bool

	unknown string // fields of a later release
}

// Stamps has the time of the last change of each kind that takes something away. They show whether a
// failover has undone one. Only a later change of the same kind makes up for that.
type Stamps struct {
	// Followed is for a change of the user's rights, Narrowed for roles of the conversation's own, and
	// Retired for a token that got no grace.
	Followed, Narrowed, Retired int64
}

// NextStamp returns the stamp that follows another, for a change of h.
func (h *Head) NextStamp(last int64) int64 { return max(last+1, h.now) }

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

// nested holds those parts of a body that are packed themselves.
type nested struct{ device, retired, tokens string }

// parts lists a body's fields. The tokens come last, so that a body which is cut short opens for nobody.
func (b *Body) parts(n *nested) [25]part {
	return [...]part{
		{tag: 1, text: &b.User},
		{tag: 2, text: &n.device},
		{tag: 3, text: (*string)(&b.Grant.Rights)},
		{tag: 4, text: (*string)(&b.LoginRights)},
		{tag: 5, flag: &b.Grant.OwnRoles},
		{tag: 6, text: &n.retired},
		{tag: 7, text: (*string)(&b.Grant.Proofs)},
		{tag: 8, number: &b.Stamps.Followed},
		{tag: 9, text: (*string)(&b.Grant.Tags)},
		{tag: 10, number: &b.Stamps.Narrowed},
		{tag: 11, text: &b.Subject.Current},
		{tag: 12, number: &b.Stamps.Retired},
		{tag: 13, text: &b.Subject.Superseded},
		{tag: 14, text: (*string)(&b.Trail)},
		{tag: 15, text: (*string)(&b.Class)},
		{tag: 16, text: &b.Anchor},
		{tag: 17, text: (*string)(&b.Key)},
		{tag: 19, number: (*int64)(&b.Tie)},
		{tag: 21, text: (*string)(&b.Parent.ID)},
		{tag: 23, text: &b.Parent.User},
		{tag: 25, text: (*string)(&b.Parent.Rights)},
		{tag: 27, text: (*string)(&b.Child)},
		{tag: 29, number: &b.Tries},
		{tag: 33, flag: &b.Anchored},
		{tag: 31, text: &n.tokens},
	}
}

// parts lists the fields that follow a token's hash.
func (t *credential) parts(term *string) [11]part {
	return [...]part{
		{tag: 1, number: (*int64)(&t.state)},
		{tag: 2, number: &t.issued},
		{tag: 3, text: (*string)(&t.grant.Rights)},
		{tag: 4, text: &t.repeat},
		{tag: 5, flag: &t.grant.OwnRoles},
		{tag: 6, flag: &t.inFamily},
		{tag: 7, text: (*string)(&t.grant.Proofs)},
		{tag: 9, text: (*string)(&t.grant.Tags)},
		{tag: 11, number: &t.grace},
		{tag: 13, number: &t.until},
		{tag: 15, text: term},
	}
}

func (b *Body) pack() string {
	var tokens, retired packer
	for _, t := range b.tokens {
		if t.inGrace() {
			t.state = 0 // its end says it
		}
		token, parts := append(make(packer, 0, 64), t.hash[:]...), t.parts(new(t.term.pack()))
		token.tagged(parts[:])
		tokens.string(string(token) + t.unknown)
	}
	for _, h := range b.retired {
		retired = append(retired, h[:]...)
	}
	p, parts := append(make(packer, 0, 256), b.unknown...), b.parts(&nested{b.Device.pack(), string(retired), string(tokens)})
	p.tagged(parts[:])
	return string(p)
}

func (b *Body) unpack(packed string) error {
	var n nested
	u, parts := unpacker{rest: packed}, b.parts(&n)
	b.unknown = u.tagged(parts[:])
	if u.rest = n.device; u.rest != "" {
		b.Device = u.device()
	}
	for u.rest = n.retired; u.rest != ""; {
		b.retired = append(b.retired, u.hash())
	}
	for tokens := (unpacker{rest: n.tokens}); tokens.rest != ""; {
		u.rest = tokens.string()
		t := credential{hash: u.hash()}
		var term string
		parts := t.parts(&term)
		if t.unknown = u.tagged(parts[:]); t.until != 0 && t.state == 0 {
			t.state = Superseded
		}
		if u.rest = term; term != "" {
			t.term = u.term()
		}
		u.expect(t.grant == Grant{} || t.grant.Rights.Valid())
		b.tokens, u.newer = append(b.tokens, t), u.newer || t.state < Current || t.state > Superseded
	}
	u.expect((b.IsTombstone() || b.Grant.Rights.Valid()) && (b.LoginRights == "" || b.LoginRights.Valid()))
	switch {
	case u.failed || !b.Class.known() || !b.Parent.ID.emptyOrValid() || !b.Child.emptyOrValid():
		return Damaged("the body is malformed")
	case u.newer:
		return fmt.Errorf("%w: it needs a field that this release does not know", ErrNewerFormat)
	}
	return nil
}

func (u *unpacker) hash() (h Hash) {
	n := copy(h[:], u.rest)
	u.rest = u.rest[n:]
	u.expect(n == len(h))
	return h
}

func (id ID) emptyOrValid() bool {
	_, ok := ParseID(string(id))
	return ok || id == ""
}
