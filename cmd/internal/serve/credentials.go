package serve

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/servicejwt"
)

// A route can ask for these beside the user's identity.
const jwtHeader, providerTokenHeader = "Rollcall-Jwt", "Rollcall-Provider-Token"

// signer returns nil if there are no signing keys.
func (env Environment) signer(issuer string) (*servicejwt.Signer, error) {
	text, source, err := env.read(signingKeysVariable)
	if err != nil || strings.TrimFunc(text, isBlank) == "" {
		return nil, err
	}
	keys, err := servicejwt.ParseKeys(text)
	var signer *servicejwt.Signer
	if err == nil {
		signer, err = servicejwt.New(servicejwt.Config{Keys: keys, Issuer: issuer})
	}
	if err != nil {
		return nil, badSetting("%s: %s", source, strings.TrimPrefix(err.Error(), "servicejwt: "))
	}
	return signer, nil
}

// withCredentials follows the guards, and works out what the route has asked for. If that has refreshed the
// provider's token, the user's roles may have changed, so it calls again in place of next.
func (s *Server) withCredentials(q *question, next http.Handler, again func()) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c, _ := registry.FromContext(r.Context())
		changed, err := s.fetchProviderToken(r, q, c)
		if changed {
			again()
			return
		}
		if q.audience != "" && err == nil {
			q.jwt, err = s.signer.Sign(q.trimmed(c), q.audience)
		}
		if errors.Is(err, registry.ErrNotFound) { // in the last second of a token
			w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
			http.Error(w, http.StatusText(http.StatusUnauthorized), http.StatusUnauthorized)
			return
		} else if err != nil {
			if r.Context().Err() == nil { // a client that hung up is no fault
				s.log.ErrorContext(r.Context(), "serve: cannot give the app the token that the route asks for", "conversation", string(c.ID), "error", err)
			}
			w.Header().Set("Retry-After", "1")
			http.Error(w, http.StatusText(http.StatusServiceUnavailable), http.StatusServiceUnavailable)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// fetchProviderToken does so once for a question.
func (s *Server) fetchProviderToken(r *http.Request, q *question, c *registry.Conversation) (changed bool, _ error) {
	p := s.settings.ownerOf(c.Identity.UserID)
	if !q.wantsProviderToken || p == nil {
		return false, nil
	}
	q.wantsProviderToken = false
	token, refreshed, err := p.client.AccessToken(r.Context(), c)
	switch {
	case errors.Is(err, registry.ErrNotFound):
		return true, nil
	case errors.Is(err, openid.ErrNoTokens):
		return false, nil
	case err != nil:
		return false, err
	}
	q.providerToken = token.AccessToken
	return refreshed, nil
}

// trimmed returns the conversation without what the route omits.
func (q *question) trimmed(c *registry.Conversation) *registry.Conversation {
	shown := *c
	if slices.Contains(q.omit, "Rollcall-Roles") {
		shown.Identity.Roles = nil
	}
	if slices.Contains(q.omit, "Rollcall-Memberships") {
		shown.Identity.Memberships = nil
	}
	return &shown
}

// lacks returns what a route asks for that this server was not set up to give, or nil.
func (s *Server) lacks(q *question) error {
	switch {
	case q.audience != "" && s.signer == nil:
		return errors.New("audience needs $" + signingKeysVariable)
	case q.wantsProviderToken && !slices.ContainsFunc(s.settings.providers, func(p *provider) bool { return p.cfg.KeepTokens }):
		return errors.New("provider_token needs --keep-tokens")
	}
	return nil
}
