package record

import (
	"cmp"
	"slices"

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
	g.Rights, g.Tags = g.Rights.within(conversation.Rights), conversation.Tags
	return g
}

// following returns g once its user has other rights.
func (g Grant) following(user Rights) Grant {
	if g.OwnRoles {
		user = g.Rights.within(user)
	}
	g.Rights = user
	return g
}
