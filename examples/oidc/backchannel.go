package main

import (
	"context"
	"errors"
	"net/http"
	"strconv"

	"github.com/coreos/go-oidc/v3/oidc"

	"github.com/rollcall/rollcall/registry"
)

// sessionKey is the key of the conversation of a provider's session. An app with
// several providers adds the issuer, here and to its user IDs.
func sessionKey(sid string) string { return "oidc.sid:" + sid }

// backChannelLogout ends the conversation of the token's sid or, without one, all
// those of its sub.
func (a *app) backChannelLogout(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	token, err := a.provider.verifier.VerifyLogout(r.Context(), r.PostFormValue("logout_token"))
	if err == nil && token.IssuedAt.Unix() <= 0 {
		err = errors.New("the logout token has no iat")
	}
	if err != nil {
		a.fail(w, r, http.StatusBadRequest, err)
		return
	}
	named, err := a.namedBy(r.Context(), token)
	for _, c := range named {
		if !covers(token, c) {
			continue
		}
		if failure := a.reg.Conversations.EndOwned(r.Context(), c.Identity.UserID, c.ID); !errors.Is(failure, registry.ErrNotFound) {
			err = errors.Join(err, failure)
		}
	}
	if err != nil { // the provider may send it again
		a.fail(w, r, http.StatusServiceUnavailable, err)
	}
}

func (a *app) namedBy(ctx context.Context, token *oidc.LogoutToken) ([]*registry.Conversation, error) {
	if token.SessionID == "" {
		return a.reg.Conversations.List(ctx, token.Subject)
	}
	c, err := a.reg.Conversations.PeekKey(ctx, sessionKey(token.SessionID))
	if errors.Is(err, registry.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return []*registry.Conversation{c}, nil
}

// covers spares another user's login, and one that is newer than the token, so
// that a token which comes late or twice does no harm. Both times are the
// provider's.
func covers(token *oidc.LogoutToken, c *registry.Conversation) bool {
	if token.Subject != "" && token.Subject != c.Identity.UserID {
		return false
	}
	loggedIn, err := strconv.ParseInt(c.Identity.Subject.Data[issuedAtKey], 10, 64)
	return err != nil || loggedIn <= token.IssuedAt.Unix()
}
