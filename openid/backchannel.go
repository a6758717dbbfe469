package openid

import (
	"bytes"
	"cmp"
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
		if r.URL.Query().Has("sid") {
			c.logger.WarnContext(r.Context(), "openid: a front-channel logout came to the address for the back channel, and ended nothing; register the one for the front channel", "issuer", c.cfg.Issuer)
		}
		return
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxLogoutBody)
	token, err := c.logoutToken(r)
	if err == nil {
		err = c.obey(c.byProvider(context.WithoutCancel(r.Context()), "back-channel logout"), token) // providers do not wait long
	}
	if err == nil {
		return
	}
	status, body := logoutStatus(err), `{"error":"temporarily_unavailable"}`
	if status == http.StatusBadRequest {
		body = `{"error":"invalid_request"}`
	}
	c.log(r, "openid: a back-channel logout failed", status, err)
	w.Header().Set("Content-Type", "application/json")
	writeHeader(w, status)
	_, _ = w.Write([]byte(body)) // fails only if the provider has gone
}

func logoutStatus(err error) int {
	if errors.Is(err, identity.ErrInvalidCredentials) {
		return http.StatusBadRequest
	}
	return http.StatusServiceUnavailable
}

// logoutToken is one that has been verified.
type logoutToken struct {
	TokenID, Subject, SessionID string
	IssuedAt                    time.Time
}

const (
	// maxIssuedAhead is more than clockSkew, as a logout is better obeyed than refused.
	maxIssuedAhead = 5 * time.Minute
	// assumedLife is that of a token without exp. Its record outlasts it, so a replay does nothing.
	assumedLife = recordLife - 2*maxIssuedAhead
)

// logoutToken does not use go-oidc's VerifyLogout, which wants an exp that several providers do not send.
func (c *Client) logoutToken(r *http.Request) (*logoutToken, error) {
	if err := r.ParseForm(); err != nil {
		return nil, invalid("the request is no form of up to %d bytes", maxLogoutBody)
	} else if len(r.PostForm["logout_token"]) != 1 {
		return nil, invalid("the request's body must have one logout_token")
	}
	p, err := c.discovery.provider(r.Context())
	if err != nil {
		return nil, err
	}
	signed, err := p.verify(r.Context(), r.PostForm.Get("logout_token"), oidc.Config{SkipExpiryCheck: true})
	if err != nil {
		return nil, err
	}
	var claims, events claimSet
	_ = signed.Claims(&claims)
	_ = json.Unmarshal(claims["events"], &events) // what is malformed is missing below
	token := &logoutToken{TokenID: claims.text("jti"), Subject: signed.Subject, SessionID: claims.text("sid"), IssuedAt: signed.IssuedAt}
	switch {
	case !bytes.HasPrefix(events[logoutEvent], []byte("{")) || claims["nonce"] != nil:
		return nil, invalid("the token is no logout token: it lacks the event, or has a nonce")
	case token.TokenID == "" || token.SessionID == "" && (token.Subject == "" || claims.at("sid") != nil):
		return nil, invalid("the logout token has no jti, or neither sub nor sid")
	case token.IssuedAt.Unix() <= 0 || time.Until(token.IssuedAt) > maxIssuedAhead:
		return nil, invalid("the logout token has no iat, or one in the future")
	case time.Now().After(cmp.Or(signed.Expiry, token.IssuedAt.Add(assumedLife))):
		return nil, invalid("the logout token has expired; if it is new, check the clocks")
	}
	return token, nil
}

// obey records the logout and then looks for conversations, while a callback starts its
// conversation and then looks for a record. However they interleave, one sees the other.
func (c *Client) obey(ctx context.Context, token *logoutToken) error {
	repeatOf, failure := c.record(ctx, token) // a Redis that is full can still end conversations
	tag := c.names.subjectTag(token.Subject)
	if token.SessionID != "" {
		tag = c.names.sessionTag(token.SessionID)
	}
	return errors.Join(failure, c.endTagged(ctx, tag, func(conv *registry.Conversation) bool {
		return (repeatOf.IsZero() || !conv.Created.After(repeatOf)) && c.covers(token, conv) // a later one's callback has seen the record
	}))
}

// covers spares another user's login, and one that is newer than the token, so that a token
// which comes late does no harm. All these times are the provider's.
func (c *Client) covers(token *logoutToken, conv *registry.Conversation) bool {
	if token.Subject != "" && !hasTags(conv, c.names.subjectTag(token.Subject)) {
		return false
	}
	times := storedTimes(conv.Identity.Subject.Data, c.names)
	if times.authTime != 0 || token.SessionID != "" { // a code can be redeemed after its session's end
		return times.authTime <= token.IssuedAt.Unix()
	}
	return times.issuedAt <= token.IssuedAt.Unix()
}
