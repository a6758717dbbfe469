package openid

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

const (
	maxLogoutBody = 64 << 10
	logoutEvent   = "http://schemas.openid.net/event/backchannel-logout"
)

// BackChannelLogout is the handler for the provider's logout tokens, of OpenID Connect
// Back-Channel Logout 1.0. It needs no cookie. It ends, as [registry.ReasonRevoked], the
// conversations of the token's sid or, without one, all that its sub has through this Client.
// A login that is under way is refused, and one that is newer than the token is spared.
//
// It answers 200 once they have ended, also if there were none; 400 to an unsound request; and
// 503 if Redis or the provider's keys are out of reach, so that the provider may try again.
func (c *Client) BackChannelLogout(w http.ResponseWriter, r *http.Request) {
	if !allow(w, r, http.MethodPost) {
		return
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxLogoutBody)
	token, err := c.logoutToken(r)
	if err == nil {
		err = c.obey(context.WithoutCancel(r.Context()), token) // providers do not wait long
	}
	if err == nil {
		return
	}
	status, body := http.StatusServiceUnavailable, `{"error":"temporarily_unavailable"}`
	if errors.Is(err, identity.ErrInvalidCredentials) {
		status, body = http.StatusBadRequest, `{"error":"invalid_request"}`
	}
	c.log(r, "openid: a back-channel logout failed", status, err)
	w.Header().Set("Content-Type", "application/json")
	writeHeader(w, status)
	_, _ = w.Write([]byte(body)) // fails only if the provider has gone
}

func (c *Client) logoutToken(r *http.Request) (*oidc.LogoutToken, error) {
	if err := r.ParseForm(); err != nil {
		return nil, invalid("the request is no form of up to %d bytes", maxLogoutBody)
	} else if len(r.PostForm["logout_token"]) != 1 {
		return nil, invalid("the request's body must have one logout_token")
	}
	p, err := c.discovery.provider(r.Context())
	if err != nil {
		return nil, err
	}
	token, err := verify(r.Context(), p, r.PostForm.Get("logout_token"), (*oidc.IDTokenVerifier).VerifyLogout)
	if err != nil {
		return nil, err
	}
	var claims struct {
		Events map[string]json.RawMessage `json:"events"`
	}
	switch {
	case token.Claims(&claims) != nil || !bytes.HasPrefix(claims.Events[logoutEvent], []byte("{")):
		return nil, invalid("the logout token's event is no JSON object")
	case token.IssuedAt.Unix() <= 0 || time.Until(token.IssuedAt) > maxIssuedAhead:
		return nil, invalid("the logout token has no iat, or one in the future")
	}
	return token, nil
}

// maxIssuedAhead is more than clockSkew, as a logout is better obeyed than refused.
const maxIssuedAhead = 5 * time.Minute

// obey records the logout and then looks for conversations, while a callback starts its
// conversation and then looks for a record. However they interleave, one sees the other.
func (c *Client) obey(ctx context.Context, token *oidc.LogoutToken) error {
	repeatOf, failure := c.record(ctx, token) // a Redis that is full can still end conversations
	tag := c.names.subjectTag(token.Subject)
	if token.SessionID != "" {
		tag = c.names.sessionTag(token.SessionID)
	}
	for conv, err := range c.conversations.Tagged(ctx, tag) {
		switch {
		case errors.Is(err, registry.ErrSealed) || errors.Is(err, registry.ErrDamaged):
			// There is no telling how new it is, and another instance may be able to open it.
			_, err := c.conversations.EndTagged(ctx, tag)
			return errors.Join(failure, err)
		case err != nil:
			failure = errors.Join(failure, err)
		case !repeatOf.IsZero() && conv.Created.After(repeatOf): // its callback has seen the record
		case c.covers(token, conv):
			if err := c.revoke(ctx, conv); err != nil {
				return errors.Join(failure, err)
			}
		}
	}
	return failure
}

// covers spares another user's login, and one that is newer than the token, so that a token
// which comes late does no harm. All these times are the provider's.
func (c *Client) covers(token *oidc.LogoutToken, conv *registry.Conversation) bool {
	if token.Subject != "" && !hasTags(conv, c.names.subjectTag(token.Subject)) {
		return false
	}
	times := storedTimes(conv.Identity.Subject.Data, c.names)
	if times.authTime != 0 || token.SessionID != "" { // a code can be redeemed after its session's end
		return times.authTime <= token.IssuedAt.Unix()
	}
	return times.issuedAt <= token.IssuedAt.Unix()
}
