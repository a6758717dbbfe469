package main

import (
	"context"
	"slices"

	"github.com/rollcall/rollcall/identity"
)

// accounts is the app's [identity.Directory], where a real app has a database. It
// admits everyone whom the provider knows, except those who are blocked. A user's
// ID is the provider's subject, which unlike a name or an address never changes.
type accounts struct{ blocked []string }

func (a accounts) FindUser(_ context.Context, subject string) (identity.User, error) {
	return identity.User{ID: subject, Disabled: slices.Contains(a.blocked, subject)}, nil
}

func (accounts) CheckPassword(context.Context, identity.User, identity.Password) (bool, error) {
	return false, nil // only the provider has passwords
}

func (accounts) Memberships(context.Context, identity.User) ([]identity.Membership, error) {
	return []identity.Membership{{Type: "member", Group: "/users"}}, nil
}
