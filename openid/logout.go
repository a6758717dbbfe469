package openid

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
)

// maxHint is the largest ID token that is sent as a hint. It travels in a URL, of which servers take about 8 KiB.
const maxHint = 6 << 10

// Logout is the handler for a "sign out" form. It does [httpsession.Manager.Logout], and then
// sends the browser to log out at the provider, as OpenID Connect RP-Initiated Logout says. It
// takes only a POST, and none from another site.
//
// Many providers want an ID token for that. Unless [Config.KeepIDToken] has kept one, the browser
// first fetches one by way of [Client.Callback], with no page shown.
//
// If the provider has no such endpoint, or the user logged in without it, the browser goes
// straight to [Config.PostLogoutURL], or else to "/".
func (c *Client) Logout(w http.ResponseWriter, r *http.Request) {
	if strings.HasSuffix(r.Header.Get("Origin"), "://"+c.host) { // a proxy may have changed the Host
		r = r.WithContext(r.Context())
		r.Host = c.host
	}
	c.serve(w, r, http.MethodPost, c.logOut)
}

func (c *Client) logOut(w http.ResponseWriter, r *http.Request, ways *waysOn) error {
	if err := c.sameOrigin.Check(r); err != nil {
		return fmt.Errorf("%w: %w", errCrossOrigin, err)
	}
	// Without a conversation, or behind an impersonation, the provider's session may still be there.
	current, atProvider, hint := currentUser(r), true, ""
	if _, impersonating := current.Actor(); current != nil && !impersonating {
		atProvider, hint = c.cameThrough(current), current.Identity.Subject.Data[c.names.idToken()]
	}
	if err := c.sessions.Logout(w, r); err != nil {
		return err
	} else if !atProvider {
		redirect(w, c.afterLogout())
		return nil
	}
	p, err := c.discovery.provider(r.Context())
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", errOnlyHere, err)
	case p.EndSessionURL != "" && hint == "" && p.hint != hintIgnored && (p.hint == hintNeeded || c.cfg.PostLogoutURL != "" || c.cfg.KeepIDToken):
		return c.send(w, r, attempt{logout: true, maxAge: noMaxAge})
	}
	return c.leave(w, p, hint, ways)
}

// finishLogout takes the provider's answer to the request for a hint. It logs nobody in.
func (c *Client) finishLogout(w http.ResponseWriter, r *http.Request, p *provider, a attempt, token *idToken, err error, ways *waysOn) error {
	refusal, refused := errors.AsType[*ProviderError](err)
	switch {
	case err == nil && len(token.raw) <= maxHint:
		return c.leave(w, p, token.raw, ways)
	case refused && refusal.Code == "consent_required" && !a.repeated && p.hint >= hintNeededToReturn: // Hydra, if it has not remembered one
		a.repeated = true
		return c.send(w, r, a)
	case refused && refusal.Code == "login_required" && (p.hint >= hintNeededToReturn || c.cfg.KeepIDToken): // it has no session either
		redirect(w, c.afterLogout())
		return nil
	case err != nil && (!refused || refusal.Code != "login_required"):
		c.logger.WarnContext(r.Context(), "openid: got no ID token for the logout at the provider; KeepIDToken would keep one", "issuer", c.cfg.Issuer, "error", err)
	}
	return c.leave(w, p, "", ways)
}

// leave sends the browser to log out at the provider.
func (c *Client) leave(w http.ResponseWriter, p *provider, hint string, ways *waysOn) error {
	if p.hint == hintNeeded && hint == "" {
		ways.atProvider = p.Issuer // its own pages have a way to sign out
		return fmt.Errorf("%w: it needs an ID token of up to %d bytes for that", errOnlyHere, maxHint)
	}
	redirect(w, cmp.Or(c.endSessionURL(p, hint), c.afterLogout()))
	return nil
}

func (c *Client) afterLogout() string { return cmp.Or(c.cfg.PostLogoutURL, "/") }

// endSessionURL returns "" if the provider has none.
func (c *Client) endSessionURL(p *provider, hint string) string {
	if p.EndSessionURL == "" {
		return ""
	}
	back := c.cfg.PostLogoutURL
	if p.hint == hintIgnored || len(hint) > maxHint {
		hint = ""
	}
	if p.needsLogoutURI {
		back = cmp.Or(back, c.origin+"/")
	} else if p.hint >= hintNeededToReturn && hint == "" {
		back = ""
	}
	target, _ := url.Parse(p.EndSessionURL) // it has been checked
	query := target.Query()
	// logout_uri is Cognito's name for the other.
	for name, value := range map[string]string{"client_id": c.cfg.ClientID, "id_token_hint": hint, "post_logout_redirect_uri": back, "logout_uri": back} {
		if value != "" {
			query.Set(name, value)
		}
	}
	target.RawQuery = query.Encode()
	return target.String()
}
