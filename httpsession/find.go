package httpsession

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/rollcall/rollcall/registry"
)

// find returns what a client's tokens open.
func (m *Manager) find(w http.ResponseWriter, r *http.Request, renew bool) (state, error) {
	s, err := m.firstLive(r.Context(), w, r, renew)
	if err != nil && hungUp(r) {
		s, err = m.firstLive(context.WithoutCancel(r.Context()), w, r, renew)
	}
	if err == nil && m.adopts(r) {
		return m.reconcile(w, r, s)
	}
	return s, err
}

// firstLive puts a login first, then the way back from an impersonation, and then an
// anonymous conversation.
func (m *Manager) firstLive(ctx context.Context, w http.ResponseWriter, r *http.Request, renew bool) (found state, _ error) {
	for _, cookie := range [...]*http.Cookie{&m.userCookie, &m.actorCookie, &m.visitorCookie} {
		held := m.presented(w, r, cookie)
		for _, token := range held.all() {
			s, err := m.open(ctx, token, renew)
			switch visitor := cookie == &m.visitorCookie; {
			case err != nil:
				return state{}, err
			case s.user() != nil && !visitor:
				return s, nil
			case s.conversation == nil && !visitor:
				found.ended = cmp.Or(s.ended, found.ended)
			case s.conversation != nil && s.user() == nil && found.conversation == nil:
				found.conversation, found.token = s.conversation, s.token
			}
			if found.conversation != nil && cookie == &m.visitorCookie {
				return found, nil
			}
		}
	}
	return found, nil
}

func (m *Manager) open(ctx context.Context, token registry.Token, renew bool) (s state, err error) {
	if renew {
		s.conversation, err = m.conversations.Get(ctx, token)
	} else {
		s.conversation, err = m.conversations.Peek(ctx, token)
	}
	if err != nil {
		return m.absent(ctx, err)
	}
	s.token = token
	return s, nil
}

// absent tells the errors that mean "no conversation" from those that mean "no
// answer", which it returns.
func (m *Manager) absent(ctx context.Context, err error) (state, error) {
	switch {
	case errors.Is(err, registry.ErrNotFound):
		reason, _ := registry.EndReason(err)
		return state{ended: reason}, nil
	case errors.Is(err, registry.ErrDamaged):
		m.logger.ErrorContext(ctx, "httpsession: a damaged conversation counts as none", "error", err)
		return state{}, nil
	case errors.Is(err, registry.ErrSealed):
		m.logger.ErrorContext(ctx, "httpsession: a conversation that the key ring does not open counts as none", "error", err)
		return state{}, nil
	}
	return state{}, err
}
