package openid

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

// Login is the handler that sends a browser to the provider. Make its path the
// [httpsession.Config.LoginURL]. It writes nothing to Redis, and heeds two query parameters:
//
//   - next is the page to return to; see [httpsession.ReturnPath].
//   - max_age is how many seconds ago the user may have authenticated, up to [Config.MaxAge].
//
// For a user who is logged in, as one whom [httpsession.Manager.RequireRecentLogin] has sent, it
// begins a step-up, and max_age is zero unless it is given. A request that is no navigation, such
// as for an image, gets 401.
func (c *Client) Login(w http.ResponseWriter, r *http.Request) {
	c.serve(w, r, http.MethodGet, c.begin)
}

func (c *Client) begin(w http.ResponseWriter, r *http.Request) error {
	if mode := r.Header.Get("Sec-Fetch-Mode"); mode != "" && mode != "navigate" {
		return errNoNavigation
	}
	maxAge, stepUp := cmp.Or(c.cfg.MaxAge, noMaxAge), false
	if current := currentUser(r); current != nil {
		if _, impersonating := current.Actor(); impersonating {
			return registry.ErrImpersonating
		}
		maxAge, stepUp = 0, true
	}
	if seconds := r.URL.Query().Get("max_age"); seconds != "" {
		asked, ok := parseMaxAge(seconds)
		if !ok {
			return errBadMaxAge
		}
		maxAge = min(asked, cmp.Or(c.cfg.MaxAge, asked))
	}
	p, err := c.discovery.provider(r.Context())
	if err != nil {
		return err
	}
	a := newAttempt(httpsession.ReturnPath(r), maxAge, stepUp)
	target, err := c.authorizationURL(r, p, a)
	if err != nil {
		return err
	}
	c.attempts.add(w, r, a)
	http.Redirect(w, r, target, http.StatusSeeOther)
	return nil
}

func (c *Client) authorizationURL(r *http.Request, p *provider, a attempt) (string, error) {
	opts := []oauth2.AuthCodeOption{oidc.Nonce(a.nonce()), oauth2.S256ChallengeOption(a.verifier())}
	if a.maxAge != noMaxAge {
		opts = append(opts, oauth2.SetAuthURLParam("max_age", strconv.FormatInt(int64(a.maxAge/time.Second), 10)))
	}
	if a.maxAge == 0 { // it means the same, and some providers take a zero for no max_age
		opts = append(opts, oauth2.SetAuthURLParam("prompt", "login"))
	}
	target, err := url.Parse(p.oauth.AuthCodeURL(a.state(), opts...))
	if err != nil {
		return "", fmt.Errorf("openid: the authorization request: %w", err)
	}
	if c.cfg.AuthParams != nil {
		query := target.Query()
		for name, values := range c.cfg.AuthParams(r) {
			if !query.Has(name) && !slices.Contains([]string{"max_age", "response_mode", "request", "request_uri"}, name) {
				query[name] = values
			}
		}
		target.RawQuery = query.Encode()
	}
	return target.String(), nil
}

// currentUser returns the request's conversation, unless that is anonymous.
func currentUser(r *http.Request) *registry.Conversation {
	if current, _ := registry.FromContext(r.Context()); !current.Anonymous() {
		return current
	}
	return nil
}
