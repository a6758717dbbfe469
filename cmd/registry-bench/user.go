package main

import (
	"fmt"
	"slices"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

const (
	visits = registry.Attr[int]("visits")
	theme  = registry.Attr[string]("theme")
	locale = registry.Attr[string]("locale")
)

var (
	memberships = []identity.Membership{
		{Type: "member", Group: "/platform/users"},
		{Type: "manager", Group: "/sales/emea"},
		{Type: "*", Group: "/projects/apollo"},
	}
	roles           = []string{"users", "sales"}
	firstAttributes = registry.WithAttributes(visits.To(0), theme.To("dark"), locale.To("en-GB"))
)

func userID(group string, n int) string { return fmt.Sprintf("%s-%07d", group, n) }

func identityOf(user string) identity.Identity {
	return identity.Identity{UserID: user, Memberships: memberships, Roles: roles}
}

// checkAnswer returns what is wrong with a conversation that was read.
func checkAnswer(c *registry.Conversation, user string, wantVisits int) error {
	n, ok, err := visits.Get(c)
	who := c.Identity
	if err != nil || !ok || n != wantVisits || who.UserID != user ||
		!slices.Equal(who.Memberships, memberships) || !slices.Equal(who.Roles, roles) {
		return fmt.Errorf("read %v with %d visits (present: %t, error: %v), not %s with %d", who, n, ok, err, user, wantVisits) //nolint:errorlint // may be nil
	}
	return nil
}
