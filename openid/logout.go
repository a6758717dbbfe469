package openid

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"strings"
)

// maxHint is the largest ID token that is kept. It travels in a URL, of which servers take about 8 KiB.
const maxHint = 6 << 10

// Logout is the handler for a "sign out" form. It does [httpsession.Manager.Logout], and then
// sends the browser to log out at the provider, as OpenID Connect RP-Initiated Logout says. It
// takes only a POST, and none from another site.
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

func (c *Client) logOut(w http.ResponseWriter, r *http.Request) error {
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
	}
	target := cmp.Or(c.cfg.PostLogoutURL, "/")
	if atProvider {
		p, err := c.discovery.provider(r.Context())
		if err != nil {
			return fmt.Errorf("%w: %w", errOnlyHere, err)
		}
		if p.EndSessionURL != "" {
			target = c.endSessionURL(p, hint)
		}
	}
	http.Redirect(w, r, target, http.StatusSeeOther)
	return nil
}

func (c *Client) endSessionURL(p *provider, hint string) string {
	target, _ := url.Parse(p.EndSessionURL) // it has been checked
	query := target.Query()
	for name, value := range map[string]string{"client_id": c.cfg.ClientID, "id_token_hint": hint, "post_logout_redirect_uri": c.cfg.PostLogoutURL} {
		if value != "" {
			query.Set(name, value)
		}
	}
	target.RawQuery = query.Encode()
	return target.String()
}
