package record

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/identity"
)

// Rights is a packed list of memberships, and then one of roles.
type Rights string

// PackRights checks the limits of an identity, and returns its memberships and roles.
func PackRights(who identity.Identity) (Rights, error) {
	p := make(packer, 0, 128)
	p.count(len(who.Memberships))
	for _, m := range who.Memberships {
		p.string(m.Type, m.Group)
	}
	p.count(len(who.Roles))
	p.string(who.Roles...)
	return Rights(p), cmp.Or(
		Within("the length of the user ID", len(who.UserID), MaxName),
		Within("the number of memberships", len(who.Memberships), MaxMemberships),
		Within("the number of roles", len(who.Roles), MaxMemberships),
		Within("the stored size of the identity", len(who.UserID)+len(p), MaxIdentity),
	)
}

// Of returns the identity of a user with these rights. It is the caller's, and has no Subject.
func (r Rights) Of(user string) identity.Identity {
	u := unpacker{rest: string(r)}
	return identity.Identity{
		UserID:      user,
		Memberships: unpackList(&u, func() identity.Membership { return identity.Membership{Type: u.string(), Group: u.string()} }),
		Roles:       unpackList(&u, u.string),
	}
}

// Valid reports whether r can be unpacked.
func (r Rights) Valid() bool {
	u := unpacker{rest: string(r)}
	for range 2 * u.count() {
		u.string()
	}
	for range u.count() {
		u.string()
	}
	return u.whole()
}

// within returns those of r that limit has too.
func (r Rights) within(limit Rights) Rights {
	if r == limit {
		return r
	}
	own, allowed := r.Of(""), limit.Of("")
	roles, types := map[string]bool{}, map[string][]string{}
	for _, role := range allowed.Roles {
		roles[role] = true
	}
	for _, m := range allowed.Memberships {
		types[m.Group] = append(types[m.Group], m.Type)
	}
	kept := identity.Identity{Roles: slices.DeleteFunc(own.Roles, func(role string) bool { return !roles[role] })}
	for _, m := range own.Memberships {
		if held := types[m.Group]; slices.Contains(held, m.Type) || slices.Contains(held, identity.AnyType) {
			kept.Memberships = append(kept.Memberships, m)
		} else if m.Type == identity.AnyType {
			for _, typ := range held {
				kept.Memberships = append(kept.Memberships, identity.Membership{Type: typ, Group: m.Group})
			}
		}
	}
	packed, _ := PackRights(kept) // no limit may stand in the way of losing a right
	return packed
}

// without returns those of r that other lacks, or "" if there are none.
func (r Rights) without(other Rights) Rights {
	if r == other {
		return ""
	}
	own, common := r.Of(""), other.Of("")
	own.Roles, own.Memberships = lacking(own.Roles, common.Roles), lacking(own.Memberships, common.Memberships)
	if len(own.Roles)+len(own.Memberships) == 0 {
		return ""
	}
	packed, _ := PackRights(own) // they are fewer than r's
	return packed
}

func lacking[T comparable](list, in []T) []T {
	has := make(map[T]bool, len(in))
	for _, item := range in {
		has[item] = true
	}
	return slices.DeleteFunc(list, func(item T) bool { return has[item] })
}

// first returns as many of r as fit in about so many bytes, and the roles before the memberships.
func (r Rights) first(bytes int) Rights {
	if len(r) <= bytes {
		return r
	}
	beyond := func(size int) bool { bytes -= size + 1; return bytes < 0 }
	who := r.Of("")
	who.Roles = slices.DeleteFunc(who.Roles, func(role string) bool { return beyond(len(role)) })
	who.Memberships = slices.DeleteFunc(who.Memberships, func(m identity.Membership) bool { return beyond(len(m.Type) + 1 + len(m.Group)) })
	packed, _ := PackRights(who)
	return packed
}

// Grant is what a token opens its conversation with.
type Grant struct {
	Rights Rights
	// OwnRoles says that the rights were given to this conversation alone. They can then
	// shrink with the user's, but not grow.
	OwnRoles bool
	Proofs   PackedProofs
	Tags     Tags
}

// Within returns g without the rights that the conversation's grant lacks, and with its tags.
func (g Grant) Within(conversation Grant) Grant {
	g.Rights, g.OwnRoles, g.Tags = g.Rights.within(conversation.Rights), g.OwnRoles || conversation.OwnRoles, conversation.Tags
	return g
}

// SameRights reports whether two grants differ only in their proofs.
func (g Grant) SameRights(other Grant) bool { return g.Rights == other.Rights && g.Tags == other.Tags }

// following returns g once its user has other rights.
func (g Grant) following(user Rights) Grant {
	if g.OwnRoles {
		user = g.Rights.within(user)
	}
	g.Rights = user
	return g
}

// Proofs says when a user last proved who they are, in Unix milliseconds, by method.
// The method "" stands for any. No entry at all stands for the conversation's creation.
type Proofs map[string]int64

// The times in Proofs that are none. A draft has AtCreation, or the negative of a time that
// stands for the creation if that is earlier, as Redis's clock is not known before.
const (
	UnknownTime = 0
	AtCreation  = -1
)

// PackedProofs is the stored form of Proofs. Empty, it stands for a proof at the creation.
type PackedProofs string

// Pack checks the limits.
func (proofs Proofs) Pack() (PackedProofs, error) {
	if len(proofs) == 0 {
		return "", nil
	}
	var p packer
	var err error
	methods, implied := slices.Sorted(maps.Keys(proofs)), false
	for _, method := range slices.Backward(methods) {
		if method == "" && implied {
			continue
		}
		implied = implied || proofs[method] == proofs[""]
		err = cmp.Or(err, Within("the length of a method", len(method), MaxLabel))
		p.string(method)
		p.number(proofs[method])
	}
	if methods[0] == "" {
		methods = methods[1:]
	}
	return PackedProofs(p), cmp.Or(err, Within("the number of methods", len(methods), MaxMethods))
}

// Digest is the same for the same methods, whatever their times.
func (proofs Proofs) Digest() Digest {
	var p packer
	for _, method := range slices.Sorted(maps.Keys(proofs)) {
		if method != "" {
			p.string(method)
		}
	}
	return DigestOf("methods:" + string(p))
}

// Add records proofs, but makes no time earlier.
func (proofs Proofs) Add(more Proofs) {
	for method, at := range more {
		proofs[method] = max(proofs[method], at)
	}
}

// Proofs returns what a grant of this conversation has proved. The map is the caller's, has
// the method "", and no negative time. What cannot be read proves nothing.
func (h *Head) Proofs(g Grant) Proofs {
	proofs := Proofs{"": UnknownTime}
	if h.User == "" || h.Class == Impersonation {
		return proofs
	} else if g.Proofs == "" {
		return Proofs{"": h.created}
	}
	for u := (unpacker{rest: string(g.Proofs)}); u.rest != ""; {
		method, at := u.string(), u.number()
		if u.failed {
			return Proofs{"": UnknownTime}
		}
		if at == AtCreation || -at > h.created {
			at = h.created
		}
		at = max(at, -at)
		proofs[method], proofs[""] = at, max(proofs[""], at)
	}
	return proofs
}

// Label stands for a tag, or an exempt class, in a shard's tag index. That is a sorted
// set with equal scores, whose entries are a Label and then a [Ref.Member].
type Label string

// LabelLength is that of every Label.
const LabelLength = 16

var errEmptyTag = errors.New("rollcall: a tag is empty")

// CheckTag returns why no conversation can have the tag, or nil.
func CheckTag(tag string) error {
	if tag == "" {
		return errEmptyTag
	}
	return Within("the length of a tag", len(tag), MaxLabel)
}

// TagLabel returns the label of a tag.
func TagLabel(tag string) Label { return Label(DigestOf("tag:" + tag)[:LabelLength]) }

// Label returns the label of an exempt class. No tag's has a dot.
func (c Class) Label() Label { return Label(strings.Repeat(".", LabelLength-len(c)) + string(c)) }

// Labels returns, run together, those under which the conversation is in the index. They
// include the tags of each token that may yet become the current one.
func (b *Body) Labels() string {
	tags := b.Grant.Tags.List()
	for _, t := range b.tokens {
		if t.state == Unseen {
			tags = append(tags, t.grant.Tags.List()...)
		}
	}
	var labels strings.Builder
	if b.Class.Exempt() {
		labels.WriteString(string(b.Class.Label()))
	}
	slices.Sort(tags)
	for _, tag := range slices.Compact(tags) {
		labels.WriteString(string(TagLabel(tag)))
	}
	return labels.String()
}

// Bounds returns the range of the label's entries, as ZRANGE BYLEX takes it.
func (l Label) Bounds() (from, to string) { return "[" + string(l), "(" + string(l) + "~" }

// Tags is a packed list of tags, sorted.
type Tags string

// PackTags checks the limits. It sorts the tags, and drops repeats.
func PackTags(tags []string) (Tags, error) {
	tags = slices.Clone(tags)
	slices.Sort(tags)
	tags = slices.Compact(tags)
	var p packer
	err := Within("the number of tags", len(tags), MaxTags)
	for _, tag := range tags {
		if err = cmp.Or(err, CheckTag(tag)); err != nil {
			return "", err
		}
		p.string(tag)
	}
	return Tags(p), nil
}

// List unpacks the tags.
func (t Tags) List() (tags []string) {
	for u := (unpacker{rest: string(t)}); u.rest != ""; {
		if tag := u.string(); !u.failed {
			tags = append(tags, tag)
		}
	}
	return tags
}
