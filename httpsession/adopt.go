package httpsession

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/rollcall/rollcall/registry"
)

// reconcile brings what the client's tokens open into line with its old session.
func (m *Manager) reconcile(w http.ResponseWriter, r *http.Request, s state) (state, error) {
	r = r.WithContext(context.WithoutCancel(r.Context())) // it may be a logout
	m.keepAdopting(r.Context())
	old, err := m.adoption.read(r)
	if err != nil {
		return state{}, err
	}
	if tied, toOld := m.adoption.adopter.Tied(s.conversation, old.name()); toOld {
		return s, nil
	} else if tied {
		if s, err = m.leave(r.Context(), s); err != nil {
			return state{}, err
		}
	}
	switch {
	case old.UserID != "":
		return m.adopt(w, r, s, old)
	case s.conversation == nil && len(old.Attributes) > 0:
		return m.adoptVisitor(w, r, s, old)
	}
	return s, nil
}

// leave logs out the real user of s. The cookie stays, as for any login that has ended.
func (m *Manager) leave(ctx context.Context, s state) (state, error) {
	return state{ended: registry.ReasonLogout}, m.conversations.End(ctx, realUser(s.conversation).Conversation)
}

// realUser returns the actor of an impersonation, and otherwise c's own user.
func realUser(c *registry.Conversation) registry.Actor {
	if actor, impersonating := c.Actor(); impersonating {
		return actor
	}
	return registry.Actor{UserID: c.Identity.UserID, Conversation: c.ID}
}

func (m *Manager) adopt(w http.ResponseWriter, r *http.Request, s state, old OldSession) (adopted state, err error) {
	who, err := m.adoption.Identity(r.Context(), old.UserID)
	if refusedByDirectory(err) {
		m.destroyOld(w, r)
		return m.withoutOld(r.Context(), s, old.UserID)
	} else if err != nil {
		return state{}, err
	}
	adopted.conversation, err = m.supersede(w, r, who.UserID, true, func(ctx context.Context, last ...registry.Option) (_ registry.Token, c *registry.Conversation, err error) {
		adopted.token, c, err = m.adoption.adopter.Adopt(ctx, old.name(), who, slices.Concat([]registry.Option{m.device(r)}, old.options(), last)...)
		return adopted.token, c, err
	})

	switch reason, ended := registry.EndReason(err); {
	case err == nil || errors.Is(err, registry.ErrUnavailable):
		return adopted, err
	case reason == registry.ReasonReplaced && s.user() == nil:
		return s, nil // the login that has replaced it may be tied to the same session
	case reason == registry.ReasonReplaced:
		m.destroyOld(w, r) // a request that was under way has saved it again, so it is older than s
		return s, nil
	case ended && reason != registry.ReasonIdle && reason != registry.ReasonLifetime:
		m.destroyOld(w, r)
		s.ended = reason
	case !errors.Is(err, registry.ErrNotFound): // the user can still log in, and the old session is whole
		m.logger.ErrorContext(r.Context(), "httpsession: an old session that cannot be adopted counts as none", "error", err)
	}
	return m.withoutOld(r.Context(), s, who.UserID)
}

// withoutOld follows a login in the old library that does not count. Whoever made it must
// not be served as the browser's previous user.
func (m *Manager) withoutOld(ctx context.Context, s state, user string) (state, error) {
	if s.user() == nil {
		return s, nil
	}
	if realUser(s.conversation).UserID != user {
		return m.leave(ctx, s)
	}
	s.ended = ""
	return s, nil
}

func (m *Manager) adoptVisitor(w http.ResponseWriter, r *http.Request, s state, old OldSession) (state, error) {
	token, c, err := m.conversations.CreateAnonymous(r.Context(), registry.WithAttributes(old.Attributes...))
	if errors.Is(err, registry.ErrUnavailable) {
		return state{}, err
	} else if err != nil {
		m.logger.ErrorContext(r.Context(), "httpsession: an old session that cannot be adopted counts as none", "error", err)
		return s, nil
	}
	setCookie(w, m.visitorCookie, token, untilBrowserCloses)
	return state{conversation: c, token: token, ended: s.ended}, nil
}

// destroyOld may fail, as the next request finds the same and tries again.
func (m *Manager) destroyOld(w http.ResponseWriter, r *http.Request) {
	if err := m.adoption.destroy(w, r); err != nil {
		m.logger.ErrorContext(r.Context(), "httpsession: old instances still accept a session that has ended", "error", err)
	}
}

// loginBesideOld ties a login to the old session if that is its user's, and destroys any other user's.
func (m *Manager) loginBesideOld(w http.ResponseWriter, r *http.Request, user string, repeatable bool, start starter) (*registry.Conversation, error) {
	old, err := m.adoption.read(r)
	if err != nil {
		return nil, err
	}
	same := old.UserID == user
	if !same && old.UserID != "" { // the directory may spell it otherwise
		who, err := m.adoption.Identity(r.Context(), old.UserID)
		same = err == nil && who.UserID == user
	}
	c, err := m.supersede(w, r, user, repeatable, func(ctx context.Context, last ...registry.Option) (registry.Token, *registry.Conversation, error) {
		if same {
			last = append(last, m.adoption.adopter.Tie(old.name()))
		}
		return start(ctx, last...)
	})
	if err == nil && !same && old.UserID != "" {
		m.destroyOld(w, r)
	}
	return c, err
}
