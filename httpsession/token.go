package httpsession

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/rollcall/rollcall/httpsession/internal/anchor"
	"github.com/rollcall/rollcall/registry"
)

var (
	errNoToken = fmt.Errorf("%w: the request has no token", registry.ErrNotFound)
	errNoLogin = fmt.Errorf("%w: the request has no token of a login", registry.ErrNotFound)
)

// withToken is stateOf, for a call that needs a conversation with a token.
func (m *Manager) withToken(w http.ResponseWriter, r *http.Request) (state, error) {
	s, err := m.stateOf(w, r, false)
	if err == nil && s.token == "" {
		err = errNoToken
	}
	return s, err
}

// Token returns the token that opens the request's conversation, which after a call that
// sets the cookie is the new one. It is for the answer to a client of
// [Config.Bearer], and for calls to other services on the user's behalf. Such a call counts as the
// client's use of the token, so make it before a change of the token, not after.
// Without a conversation that has a token, it gives [registry.ErrNotFound].
//
// With [Config.DetectTheft] or [Config.BindDevice], other services refuse it. Call [Manager.ServiceToken] for those.
func (m *Manager) Token(w http.ResponseWriter, r *http.Request) (registry.Token, error) {
	s, err := m.withToken(w, r)
	return s.token, err
}

// A service token is made anew in each period, and lasts a minute beyond it.
const servicePeriod, serviceOverlap = 4 * time.Minute, time.Minute

// ServiceToken returns a token with which the app can call another service as the request's user, by gRPC, as a bearer
// token or through introspection. It has the rights and proofs of the request, and ends with the conversation.
//
// If the conversation is tied to its browser, that token works for one to five minutes, and costs about two
// writes in that time. Never send it to the browser. Otherwise this is [Manager.Token].
func (m *Manager) ServiceToken(w http.ResponseWriter, r *http.Request) (registry.Token, error) {
	s, err := m.withToken(w, r)
	if err != nil {
		return "", err
	}
	stored, now, _ := m.ports.Anchor(s.conversation)
	if stored == "" || stored == anchor.Exempt {
		return s.token, nil
	}
	a, err := parseAnchor(stored)
	if err != nil {
		return "", err
	}
	period := now.Truncate(servicePeriod)
	secret := a.Secret(string(s.token), period.UnixMilli())
	if issued := m.ports.Issued(s.conversation, secret); issued != "" {
		return registry.Token(issued), nil
	}
	return s.conversation.IssueToken(r.Context(), secret, period.Add(servicePeriod+serviceOverlap).Sub(now))
}

// SetToken gives the client the cookie of a login that it has on another host, as [Manager.Token]
// returned it there. Both hosts then share one conversation. The caller must know that it is the same
// client, or anyone could log a visitor in as somebody else. It gives [registry.ErrNotFound] unless
// the token opens a user's conversation, and it fails with [Config.BindDevice].
func (m *Manager) SetToken(w http.ResponseWriter, r *http.Request, token registry.Token) error {
	s := state{token: token, fresh: true}
	c, err := m.conversations.Peek(s.context(r.Context()), token)
	if s.conversation = c; s.user() == nil {
		return cmp.Or(err, errNoLogin)
	} else if err := m.anchorHost(r.Context(), w, r, c); err != nil {
		return err
	}
	m.hand(w, r, s)
	m.cookiesOf(w, r).drop(w, func(c carried) bool { return c.kind == &m.actorCookie || c.kind == &m.userCookie && c.token != token })
	return nil
}

// Rotate gives the request's conversation a new token, and sets the cookie. The old token
// works until the client has shown the new one, and for grace more, for requests that
// are under way. With a grace of zero, it stops at once.
//
// If another of the browser's requests has changed the token within the grace, or ten seconds if
// that is less, Rotate returns nil and sets nothing: that request's response carries the successor.
// Without a conversation that has a token, it gives [registry.ErrNotFound].
func (m *Manager) Rotate(w http.ResponseWriter, r *http.Request, grace time.Duration) error {
	s, err := m.withToken(w, r)
	if err != nil {
		return err
	}
	cookie := m.userCookie
	if slices.ContainsFunc(m.cookiesOf(w, r).of(&m.visitorCookie), func(c carried) bool { return c.token == s.token }) {
		cookie = m.visitorCookie
	}
	if _, isBearer := m.bearer(r); isBearer { // it has asked for a token, and may be asking again
		s.token, err = m.conversations.Rotate(s.changing(r.Context()), s.token, grace)
	} else {
		s.token, err = m.rotateOnce(r.Context(), s, grace)
	}
	if s.fresh = true; errors.Is(err, registry.ErrRotated) {
		return nil
	} else if err != nil {
		return err
	}
	m.setToken(w, r, cookie, s)
	m.update(r, s)
	return nil
}

func (m *Manager) rotateOnce(ctx context.Context, s state, grace time.Duration) (registry.Token, error) {
	next, err := m.ports.RotateOnce(s.changing(ctx), string(s.token), grace)
	return registry.Token(next), err
}
