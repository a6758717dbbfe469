package identity

import "slices"

// Identity is a user as the app sees them once they have logged in.
type Identity struct {
	// UserID names the user. Any non-empty string will do; it is compared
	// byte for byte.
	UserID      string
	Memberships []Membership
	Roles       []string
	// Subject is what one login established. It is kept with that login's
	// conversation only, never shared between a user's devices.
	Subject Subject
}

// IsMemberOf reports whether the user belongs to group with the membership
// type typ. Groups match exactly and have no hierarchy. [AnyType], held or
// asked for, matches every type.
func (id Identity) IsMemberOf(group, typ string) bool {
	return slices.ContainsFunc(id.Memberships, func(m Membership) bool {
		return m.Group == group && (m.Type == typ || m.Type == AnyType || typ == AnyType)
	})
}

// HasRole reports whether the user holds role, spelled exactly so.
func (id Identity) HasRole(role string) bool {
	return slices.Contains(id.Roles, role)
}
