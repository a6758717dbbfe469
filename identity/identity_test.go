package identity_test

import (
	"slices"
	"testing"

	"github.com/rollcall/rollcall/identity"
)

func TestMembershipTextSplitsAtTheFirstColon(t *testing.T) {
	for text, want := range map[string]identity.Membership{
		"member:/a": {Type: "member", Group: "/a"},
		"*:/a:b":    {Type: "*", Group: "/a:b"},
		":":         {},
	} {
		if got, err := identity.ParseMembership(text); err != nil || got != want || got.String() != text {
			t.Errorf("%q: got %#v, %v", text, got, err)
		}
	}
	if _, err := identity.ParseMembership("/a"); err == nil {
		t.Error("accepted a membership with no colon")
	}
}

func TestGroupsMatchExactlyAndTypesByWildcard(t *testing.T) {
	who := identity.Identity{Memberships: []identity.Membership{{Type: "*", Group: "/a"}, {Type: "member", Group: "/b"}}}
	for _, c := range []struct {
		group, typ string
		want       bool
	}{
		{"/a", "manager", true}, {"/b", "*", true}, {"/b", "member", true},
		{"/b", "validator", false}, {"a", "*", false}, {"/A", "*", false}, {"/a/x", "*", false}, {"*", "*", false},
	} {
		if got := who.IsMemberOf(c.group, c.typ); got != c.want {
			t.Errorf("IsMemberOf(%q, %q) = %v", c.group, c.typ, got)
		}
	}
}

func TestRolesMatchExactly(t *testing.T) {
	who := identity.Identity{Roles: []string{"admin"}}
	if !who.HasRole("admin") || who.HasRole("Admin") || who.HasRole("*") {
		t.Error("HasRole is not exact")
	}
}

func TestDefaultRoles(t *testing.T) {
	for _, c := range []struct {
		parent       string
		groups, want []string
	}{
		{"platform", []string{"/admin"}, []string{"admin"}},
		{"platform", []string{"/platform/users"}, []string{"users"}},
		{"/platform", []string{"/platform/a/b/"}, []string{"b"}},
		{"platform", []string{"/platform"}, []string{"platform"}},
		{"platform", []string{"/organization/management/board"}, []string{"organization"}},
		{"platform", []string{"/", ""}, nil},
		{"", []string{"/platform/users"}, []string{"platform"}},
		{"", []string{"/b/x", "a", "/b/y"}, []string{"a", "b"}},
	} {
		var memberships []identity.Membership
		for _, group := range c.groups {
			memberships = append(memberships, identity.Membership{Type: "member", Group: group})
		}
		if got := (identity.GroupRoles{Parent: c.parent}).ExtractRoles("alice", memberships); !slices.Equal(got, c.want) {
			t.Errorf("parent %q, groups %q: got %q, want %q", c.parent, c.groups, got, c.want)
		}
	}
}
