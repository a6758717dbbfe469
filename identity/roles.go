package identity

import (
	"slices"
	"strings"
)

// RolesExtractor decides a user's roles.
type RolesExtractor interface {
	ExtractRoles(userID string, memberships []Membership) []string
}

// GroupRoles is the default [RolesExtractor]. A group's role is its first path
// segment: /admin and /admin/night both give admin.
type GroupRoles struct {
	// Parent is a top-level group whose descendants give their last segment
	// instead: with "platform", /platform/users gives users. Default: none.
	Parent string
}

// ExtractRoles returns the roles sorted, each once.
func (g GroupRoles) ExtractRoles(_ string, memberships []Membership) []string {
	parent := strings.Trim(g.Parent, "/")
	var roles []string
	for _, m := range memberships {
		segments := strings.FieldsFunc(m.Group, func(r rune) bool { return r == '/' })
		switch {
		case len(segments) == 0:
		case segments[0] == parent:
			roles = append(roles, segments[len(segments)-1])
		default:
			roles = append(roles, segments[0])
		}
	}
	slices.Sort(roles)
	return slices.Compact(roles)
}
