package login

import (
	"context"

	"github.com/rollcall/rollcall/identity"
)

// Principals is the module that adds principals to the Subject at commit. It
// authenticates nobody. A sufficient module that succeeds skips the modules
// after it, so put Principals before any such.
type Principals struct {
	// For returns the principals that the app's host understands. Default: an
	// [identity.UserPrincipal] and an [identity.RolePrincipal] for each role.
	For func(who identity.Identity) []identity.Principal
	stateless
}

// Login returns [ErrIgnore].
func (Principals) Login(context.Context, *Attempt) error { return ErrIgnore }

// Commit adds the principals that the Subject does not have yet.
func (m Principals) Commit(_ context.Context, a *Attempt) error {
	who := a.Identity()
	if who.UserID == "" {
		return ErrIgnore
	}
	principalsFor := m.For
	if principalsFor == nil {
		principalsFor = userAndRoles
	}
	a.Subject.Principals = union(a.Subject.Principals, principalsFor(who))
	return nil
}

func userAndRoles(who identity.Identity) []identity.Principal {
	principals := []identity.Principal{{Kind: identity.UserPrincipal, Name: who.UserID}}
	for _, role := range who.Roles {
		principals = append(principals, identity.Principal{Kind: identity.RolePrincipal, Name: role})
	}
	return principals
}
