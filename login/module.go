package login

import (
	"context"
	"errors"

	"github.com/rollcall/rollcall/identity"
)

// ErrIgnore is a module's answer for "leave me out of the decision", whatever
// its flag. A module that checks a credential should fail when that credential
// is missing: if it answers ErrIgnore, even [Required] does not require it.
var ErrIgnore = errors.New("login: module ignored")

// Module is one step of a login. It is shared between goroutines; the state of
// one login lives in the [Attempt]. A panic in any method counts as its error.
type Module interface {
	// Login checks the credentials. What it changes in the Attempt is kept only
	// if it returns nil. If it fails, it undoes its own work elsewhere: the chain
	// may succeed without it, and then no Abort follows.
	Login(context.Context, *Attempt) error

	// Commit runs once the chain has accepted the login, on every module whose
	// Login ran. [Attempt.Succeeded] tells how that went.
	Commit(context.Context, *Attempt) error

	// Abort runs on every module when either phase fails, to undo what Login and
	// Commit did elsewhere. Its context outlives the caller's, for ten seconds.
	Abort(context.Context, *Attempt) error

	// Logout runs when the conversation has ended, perhaps on another instance
	// and perhaps more than once. All it knows is the stored identity, with its
	// Subject. It also runs for logins in which this module took no part; with
	// nothing to undo, it returns [ErrIgnore].
	Logout(context.Context, identity.Identity) error
}

// Func is a [Module] made of one function, its Login. It has nothing to commit
// or undo; to add a Logout, embed a Func in a type that has one.
type Func func(context.Context, *Attempt) error

// Login calls f.
func (f Func) Login(ctx context.Context, a *Attempt) error { return f(ctx, a) }

// Commit returns nil if Login succeeded, and otherwise [ErrIgnore].
func (Func) Commit(_ context.Context, a *Attempt) error {
	if !a.Succeeded() {
		return ErrIgnore
	}
	return nil
}

// Abort returns [ErrIgnore].
func (Func) Abort(context.Context, *Attempt) error { return ErrIgnore }

// Logout returns [ErrIgnore].
func (Func) Logout(context.Context, identity.Identity) error { return ErrIgnore }
