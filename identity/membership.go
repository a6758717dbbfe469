package identity

import (
	"fmt"
	"strings"
)

// AnyType is the membership type that matches every other.
const AnyType = "*"

// Membership is a user's place in a group, such as manager of /sales.
type Membership struct{ Type, Group string }

// ParseMembership reads the text form "type:group". It splits at the first
// colon, so a group may contain colons and a type may not.
func ParseMembership(s string) (Membership, error) {
	typ, group, ok := strings.Cut(s, ":")
	if !ok {
		return Membership{}, fmt.Errorf("identity: membership %q has no colon; want type:group", s)
	}
	return Membership{Type: typ, Group: group}, nil
}

// String returns the text form "type:group".
func (m Membership) String() string { return m.Type + ":" + m.Group }
