package openid

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

// Login is the handler that sends a browser to the provider. Make its path the
// [httpsession.Config.LoginURL]. It writes nothing to Redis, and heeds these query parameters:
//
//   - next is the page to return to; see [httpsession.ReturnPath].
//   - max_age is how many seconds ago the user may have authenticated, up to [Config.MaxAge].
//     The login fails unless the provider proves that.
//   - method is one that a step-up must prove.
//   - prompt=login asks the provider to authenticate anew, so that the user can change accounts.
//
// For a user who is logged in it begins a step-up, and asks for a max_age of zero unless one is
// given. The guards of httpsession send max_age or method. A request that is no navigation, such
// as for an image, gets 401.
func (c *Client) Login(w http.ResponseWriter, r *http.Request) {
	c.serve(w, r, http.MethodGet, c.begin)
}

func (c *Client) begin(w http.ResponseWriter, r *http.Request, ways *waysOn) error {
	query, current := r.URL.Query(), currentUser(r)
	a := attempt{next: httpsession.ReturnPath(r), maxAge: noMaxAge, stepUp: current != nil}
	if size := len(url.QueryEscape(a.next)); size > maxReturnPath {
		c.logger.WarnContext(r.Context(), "openid: the page to return to has too long an address, so the login will end at /", "bytes", size, "most", maxReturnPath)
		a.next = "/"
	}
	ways.next = a.next
	switch _, impersonating := current.Actor(); {
	case isPrefetch(r):
		return errPrefetch
	case !httpsession.IsNavigation(r):
		return errNoNavigation
	case impersonating:
		return registry.ErrImpersonating
	case query.Get("max_age") != "":
		var ok bool
		if a.maxAge, ok = parseMaxAge(query.Get("max_age")); !ok {
			return errBadMaxAge
		}
		a.needsProof = true
	case a.stepUp:
		a.maxAge, a.needsProof = 0, query.Get("method") != ""
	}
	if query.Get("prompt") == "login" {
		a.maxAge, a.stepUp = 0, a.stepUp && a.needsProof
	}
	query.Del("next")
	query.Del(againParameter)
	a.query = query.Encode()
	return c.send(w, r, a)
}

// send begins an attempt on the terms of a, and sends the browser to the provider.
func (c *Client) send(w http.ResponseWriter, r *http.Request, a attempt) error {
	p, err := c.discovery.provider(r.Context())
	if err != nil {
		return err
	}
	if reason, _ := c.sessions.EndReason(r); barsReturn(reason) && currentUser(r) == nil && !a.logout {
		a.revoked, a.maxAge = true, 0
	}
	if c.cfg.MaxAge != 0 && !a.logout {
		if a.needsProof = true; a.maxAge == noMaxAge || a.maxAge > c.cfg.MaxAge {
			a.maxAge = c.cfg.MaxAge
		}
	}
	asked := r.Clone(r.Context()) // as it came to Login, also if this is a second try
	asked.URL.RawQuery, asked.Form = strings.TrimPrefix(a.query+"&next="+url.QueryEscape(a.next), "&"), nil
	a = a.begun()
	target, err := c.authorizationURL(asked, p, a)
	if err != nil {
		return err
	}
	c.attempts.add(w, r, a)
	redirect(w, target)
	return nil
}

func (c *Client) authorizationURL(r *http.Request, p *provider, a attempt) (string, error) {
	opts := []oauth2.AuthCodeOption{oidc.Nonce(a.nonce()), oauth2.S256ChallengeOption(a.verifier())}
	if a.maxAge != noMaxAge {
		opts = append(opts, oauth2.SetAuthURLParam("max_age", strconv.FormatInt(int64(a.maxAge/time.Second), 10)))
	}
	var prompts []string
	if a.logout && !a.repeated {
		prompts = []string{"none"}
	} else if a.maxAge == 0 { // it means the same, and some providers take a zero for no max_age
		prompts = []string{p.promptAnew}
	}
	if c.cfg.KeepTokens && !a.logout && p.offlineByParameter {
		opts, prompts = append(opts, oauth2.AccessTypeOffline), append(prompts, "consent")
	} else if c.cfg.KeepTokens && !a.logout && p.offlineNeedsConsent && slices.Contains(c.cfg.Scopes, oidc.ScopeOfflineAccess) {
		prompts = append(prompts, "consent")
	}
	if len(prompts) > 0 {
		opts = append(opts, oauth2.SetAuthURLParam("prompt", strings.Join(prompts, " ")))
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

// isPrefetch reports whether a browser asks in case the user should go there.
func isPrefetch(r *http.Request) bool {
	return slices.ContainsFunc([]string{"Sec-Purpose", "Purpose", "X-Moz", "X-Purpose"}, func(name string) bool {
		return strings.HasPrefix(r.Header.Get(name), "pre") // prefetch, preview
	})
}

// currentUser returns the request's conversation, unless that is anonymous.
func currentUser(r *http.Request) *registry.Conversation {
	if current, _ := registry.FromContext(r.Context()); !current.Anonymous() {
		return current
	}
	return nil
}
