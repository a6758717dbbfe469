package httpsession

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

var errNoPending = fmt.Errorf("%w: the request has no pending login", registry.ErrNotFound)

// BeginLogin follows a first factor, such as the password, when a second is needed. It starts a
// pending login in a cookie of its own, and leaves the client's conversation as it is until
// [Manager.CompleteLogin]. Unless remember is zero, that is then as [Manager.Remember].
//
// The token is for a client of [Config.Bearer], to send with its second factor. See
// [registry.ConversationRegistry.CreatePending] for the options and the limits.
func (m *Manager) BeginLogin(w http.ResponseWriter, r *http.Request, who identity.Identity, remember time.Duration, opts ...registry.Option) (registry.Token, error) {
	own := []registry.Option{m.device(r)}
	if remember != 0 {
		if err := checkRemembered(remember); err != nil {
			return "", err
		}
		own = append(own, registry.WithAttributes(rememberedFor.To(remember)))
	}
	token, _, err := m.conversations.CreatePending(r.Context(), who, append(own, opts...)...)
	if err != nil {
		return "", err
	}
	setCookie(w, m.pendingCookie, token, untilBrowserCloses)
	return token, nil
}

// PendingLogin returns the client's pending login, for the page that asks for the second
// factor. After [registry.ErrNotFound], send the user back to the first.
func (m *Manager) PendingLogin(w http.ResponseWriter, r *http.Request) (*registry.Conversation, error) {
	keepUnstored(w.Header())
	return newestPending(r.Context(), m.presentedIn(w, r).of(&m.pendingCookie), m.conversations.PeekPending)
}

func newestPending[T any](ctx context.Context, held jar, read func(context.Context, registry.Token) (T, error)) (found T, err error) {
	err = errNoPending
	for _, c := range slices.Backward(held) {
		if found, err = read(ctx, c.token); !errors.Is(err, registry.ErrNotFound) || errors.Is(err, registry.ErrNoMoreTries) {
			break
		}
	}
	return found, err
}

// CompleteLogin uses up one of the pending login's five tries, and then calls verify to check the
// second factor. If that fails, its error is returned. If not, this is [Manager.Login] with opts.
// After [registry.ErrNotFound], send the user back to the first factor.
//
// verify returns what a login chain did, or just pending.Identity; see [registry.Try.Complete].
// A double click calls it twice with the same pending.ID, and gives one conversation. So does
// a second try after a lost response, for as long as the pending login would have lasted.
func (m *Manager) CompleteLogin(w http.ResponseWriter, r *http.Request, verify func(pending *registry.Conversation) (identity.Identity, error), opts ...registry.Option) (*registry.Conversation, error) {
	try, err := newestPending(r.Context(), m.presentedIn(w, r).of(&m.pendingCookie), m.conversations.TryPending)
	if err != nil {
		return nil, err
	}
	proof, err := verify(try.Pending)
	if err != nil {
		return nil, err
	}
	remember, _, _ := rememberedFor.Get(try.Pending) // if unreadable, the shorter life is the safe one
	own := []registry.Option{m.device(r), registry.WithTimeouts(remember, remember)}
	if remember == 0 { // a lost login that this one takes over may have been remembered
		own = append(own, registry.WithAttributes(rememberedFor.Unset()))
	}
	return m.login(w, r, proof.UserID, true, func(ctx context.Context, last ...registry.Option) (registry.Token, *registry.Conversation, error) {
		return try.Complete(ctx, proof, slices.Concat(own, opts, last)...)
	})
}
