package openid

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/rollcall/rollcall/httpsession"
)

// Callback is the handler at [Config.RedirectURL]. It checks the provider's answer, runs the
// [Config.Chain], logs the user in and sends the browser to the page that it wanted. The ID
// token's auth_time and amr become the conversation's AuthenticatedAt and Methods.
//
// A step-up keeps the conversation, and is refused if the provider names another user. If the
// user's roles have changed, the conversation gets the new ones. It also gets tags that start with
// "openid:", by which a logout at the provider finds it: keep those if you replace its tags.
//
// An answer that is stale, as after the Back button, leads on to that page if the user is logged
// in. If not, the login begins again, once.
func (c *Client) Callback(w http.ResponseWriter, r *http.Request) {
	c.serve(w, r, http.MethodGet, c.finish)
}

func (c *Client) finish(w http.ResponseWriter, r *http.Request, ways *waysOn) error {
	answer := r.URL.Query()
	if answer.Has(againParameter) {
		return c.begin(w, r, ways)
	} else if isPrefetch(r) {
		return errPrefetch
	}
	a, held := c.attempts.take(w, r, answer.Get("state"))
	if !a.logout {
		ways.next = a.next
	}
	p, err := c.discovery.provider(r.Context())
	if err != nil {
		return err
	}
	var token *idToken
	if err = errNoAttempt; held {
		token, err = p.redeem(r.Context(), answer, a)
	}
	if a.logout {
		return c.finishLogout(w, r, p, a, token, err, ways)
	} else if err == nil {
		ways.atProvider = c.endSessionURL(p, token.raw)
		if err = token.checkAge(a); err == nil {
			err = c.admit(w, r, p, a, token)
		}
	}

	switch stale := isStale(err); {
	case err == nil, stale && currentUser(r) != nil && !a.needsProof:
		redirect(w, a.next)
		return nil
	case errors.Is(err, errRevoked) && !a.revoked:
		a.revoked, a.timeless, a.maxAge = true, token.times.authTime == 0, 0
	case stale && !a.repeated && httpsession.IsNavigation(r):
		a.repeated = true
	default:
		return err
	}
	c.logger.InfoContext(r.Context(), "openid: beginning a login again", "issuer", c.cfg.Issuer, "cause", err)
	return c.send(w, r, a)
}

// isStale reports whether a login has failed in a way that a new one would not.
func isStale(err error) bool {
	if refusal, ok := errors.AsType[*ProviderError](err); ok {
		return refusal.passes() || refusal.Code == "authentication_expired"
	}
	return errors.Is(err, errNoAttempt) || errors.Is(err, errCodeRefused)
}

// redeem returns the ID token that the provider's answer to an attempt is good for.
func (p *provider) redeem(ctx context.Context, answer url.Values, a attempt) (*idToken, error) {
	switch {
	case (answer.Has("iss") || p.SendsIssuer && !answer.Has("error")) && answer.Get("iss") != p.Issuer: // RFC 9207
		return nil, invalid("the answer's iss is %q, not %q; if it is empty, let the provider include its issuer in the response", excerpt(answer.Get("iss")), p.Issuer)
	case answer.Has("error"):
		return nil, &ProviderError{Code: excerpt(answer.Get("error")), Description: excerpt(answer.Get("error_description"))}
	case answer.Get("code") == "" || len(answer.Get("code")) > maxCode:
		return nil, invalid("the answer has no code, or one of more than %d bytes", maxCode)
	}
	asked := time.Now()
	tokens, err := p.exchange(ctx, answer.Get("code"), a.verifier())
	if err != nil {
		return nil, err
	}
	return p.verifyIDToken(ctx, tokens, a, asked)
}

const maxCode = 16 << 10
