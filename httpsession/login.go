package httpsession

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Login starts a conversation for who, under a new token, and sets the cookie.
// It ends the conversation that the client had, and carries over its attributes
// if it was anonymous. After an error, such as [registry.ErrLimit], the cookie
// is as it was; so is the previous conversation if the login was refused.
//
// Call it before the response's first byte. Behind [Manager.Wrap], the new
// conversation is current for the rest of the request.
func (m *Manager) Login(w http.ResponseWriter, r *http.Request, who identity.Identity, opts ...registry.Option) (*registry.Conversation, error) {
	return m.login(w, r, who, untilBrowserCloses, opts)
}

// rememberedFor lets Rotate give the next cookie the same end as the first.
const rememberedFor = registry.Attr[time.Duration]("httpsession.remember")

// Remember is [Manager.Login] for "remember me": the conversation lasts for
// lifetime, used or not, and its cookie outlives the browser. To keep an idle
// timeout, add [registry.WithTimeouts] with that and the same lifetime.
func (m *Manager) Remember(w http.ResponseWriter, r *http.Request, who identity.Identity, lifetime time.Duration, opts ...registry.Option) (*registry.Conversation, error) {
	if lifetime < time.Second {
		return nil, fmt.Errorf("httpsession: the lifetime to remember a login for is %v; it must be at least 1s", lifetime)
	}
	return m.login(w, r, who, seconds(lifetime), append([]registry.Option{
		registry.WithTimeouts(lifetime, lifetime),
		registry.WithAttributes(rememberedFor.To(lifetime)),
	}, opts...))
}

func (m *Manager) login(w http.ResponseWriter, r *http.Request, who identity.Identity, maxAge int, opts []registry.Option) (*registry.Conversation, error) {
	previous, err := m.stateOf(w, r, false)
	if err != nil {
		return nil, err
	}
	opts = slices.Concat([]registry.Option{m.device(r)}, opts)
	if previous.conversation != nil {
		opts = append(opts, registry.Replacing(previous.conversation.ID))
	}
	token, c, err := m.conversations.Create(r.Context(), who, opts...)
	if err != nil {
		return nil, err
	}
	setCookie(w, m.userCookie, token, maxAge)
	if m.presented(w, r).visitor != "" {
		setCookie(w, m.visitorCookie, "", deleteNow)
	}
	m.update(r, state{conversation: c, token: token})
	return c, nil
}

// Start returns the request's conversation, and starts an anonymous one with
// opts if there is none, as for a cart. Nothing else creates one for a visitor.
func (m *Manager) Start(w http.ResponseWriter, r *http.Request, opts ...registry.Option) (*registry.Conversation, error) {
	s, err := m.stateOf(w, r, m.renews(r))
	if err != nil || s.conversation != nil {
		return s.conversation, err
	}
	if s.token, s.conversation, err = m.conversations.CreateAnonymous(r.Context(), opts...); err != nil {
		return nil, err
	}
	setCookie(w, m.visitorCookie, s.token, untilBrowserCloses)
	m.update(r, s)
	return s.conversation, nil
}

// Logout ends the request's conversation on every instance, and deletes its
// cookie. After an error the cookie stays, so that the user can try again.
//
// If the conversation has ended already, Logout returns nil and leaves the
// cookie alone: the browser may hold a newer one by now.
func (m *Manager) Logout(w http.ResponseWriter, r *http.Request) error {
	s, err := m.stateOf(w, r, false)
	if err != nil {
		return err
	}
	if s.endedID != "" {
		// This may repeat a logout that the replicas did not confirm; End waits for them.
		if err := m.conversations.End(r.Context(), s.endedID); err != nil {
			return err
		}
	}
	if s.conversation == nil {
		return nil
	}
	// The request may have been under way for long, so look again.
	_, err = m.conversations.PeekID(r.Context(), s.conversation.ID)
	if errors.Is(err, registry.ErrUnavailable) {
		return err
	}
	endedBefore := errors.Is(err, registry.ErrNotFound)
	if err := m.conversations.End(r.Context(), s.conversation.ID); err != nil {
		return err
	}
	if endedBefore {
		m.update(r, state{})
		return nil
	}
	bearer, isBearer := m.bearer(r)
	if s.token != "" && (!isBearer || bearer != s.token) {
		setCookie(w, m.cookieOf(w, r, s.token), "", deleteNow)
	}
	m.update(r, state{ended: registry.ReasonLogout})
	return nil
}

// Rotate gives the request's conversation a new token, and sets the cookie. The
// old token works for grace more, for requests that are under way.
//
// If a parallel request has rotated the token, Rotate returns nil and sets
// nothing, as that request's response carries the successor. Without a
// conversation that has a token, it gives [registry.ErrNotFound].
func (m *Manager) Rotate(w http.ResponseWriter, r *http.Request, grace time.Duration) error {
	s, err := m.stateOf(w, r, false)
	if err != nil {
		return err
	}
	if s.token == "" {
		return fmt.Errorf("%w: the request has no token to rotate", registry.ErrNotFound)
	}
	cookie, maxAge := m.cookieOf(w, r, s.token), untilBrowserCloses
	c := s.conversation
	if lifetime, ok, _ := rememberedFor.Get(c); ok { // if unreadable, the shorter life is the safe one
		maxAge = seconds(lifetime - c.LastSeen.Sub(c.Created))
	}
	if s.token, err = m.conversations.Rotate(r.Context(), s.token, grace); errors.Is(err, registry.ErrRotated) {
		return nil
	} else if err != nil {
		return err
	}
	setCookie(w, cookie, s.token, maxAge)
	m.update(r, s)
	return nil
}

// Token returns the token that opens the request's conversation, which after
// Login, Start or Rotate is the new one. It is for the answer to a client of
// [Config.Bearer], and for calls to other services on the user's behalf.
// Without a conversation that has a token, it gives [registry.ErrNotFound].
func (m *Manager) Token(w http.ResponseWriter, r *http.Request) (registry.Token, error) {
	s, err := m.stateOf(w, r, false)
	if err == nil && s.token == "" {
		err = fmt.Errorf("%w: the request has no token", registry.ErrNotFound)
	}
	return s.token, err
}

// cookieOf returns the cookie in which token belongs.
func (m *Manager) cookieOf(w http.ResponseWriter, r *http.Request, token registry.Token) http.Cookie {
	if m.presented(w, r).visitor == token {
		return m.visitorCookie
	}
	return m.userCookie
}

// seconds rounds up, so that a cookie never goes before its conversation.
func seconds(d time.Duration) int { return int(max(1, (d-1)/time.Second+1)) }
