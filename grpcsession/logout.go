package grpcsession

import (
	"context"
	"errors"

	"github.com/rollcall/rollcall/registry"
)

// Logout ends, on every instance, the conversation of the call's token. It runs to its end
// even if the caller has hung up. Its error is a status, for the handler to return.
//
// List the method in [Config.Public]: then a repeat succeeds, as does a call without a token, and
// any token that the conversation ever had will do. A pending login, or a conversation that the key ring
// does not open, is ended too. Two tokens give Unauthenticated and end nothing. Of an impersonation,
// the actor's own conversation stays.
func (i *Interceptors) Logout(ctx context.Context) error {
	ctx = context.WithoutCancel(ctx)
	id, err := i.held(ctx)
	if id != "" {
		if _, known := registry.FromContext(ctx); !known { // as for a retired token; the cause still names its user
			c, _ := i.conversations.PeekID(ctx, id)
			ctx = registry.NewContext(ctx, c)
		}
		err = i.conversations.End(ctx, id)
	}
	if err != nil {
		return i.report(ctx, "grpcsession: cannot log the caller out", err)
	}
	return nil
}

// held returns the conversation for which the call has a genuine token, or "".
func (i *Interceptors) held(ctx context.Context) (registry.ID, error) {
	if c, ok := ctx.Value(callerKey{}).(caller); ok {
		return c.token.ID(), nil
	}
	token, err := presented(ctx)
	if token == "" {
		return "", err
	}
	_, err = i.conversations.Peek(ctx, token)
	if _, ended := registry.EndReason(err); !ended && errors.Is(err, registry.ErrNotFound) && !errors.Is(err, registry.ErrRetired) {
		_, err = i.conversations.PeekPending(ctx, token)
	}
	// An end may repeat one that the replicas did not confirm; End waits for them.
	switch _, ended := registry.EndReason(err); {
	case err == nil, ended, errors.Is(err, registry.ErrRetired), errors.Is(err, registry.ErrSealed), errors.Is(err, registry.ErrNoMoreTries):
		return token.ID(), nil
	case errors.Is(err, registry.ErrNotFound), errors.Is(err, registry.ErrDamaged):
		return "", nil
	}
	return "", err
}
