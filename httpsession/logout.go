package httpsession

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/rollcall/rollcall/registry"
)

// Logout ends, on every instance, all that the client holds: its login, the real user's
// conversation behind an impersonation, a pending login and a visitor's cart. It deletes their
// cookies. It runs to its end even if the client has hung up. After an error the cookies stay,
// so that the user can try again.
//
// If a conversation has ended already, Logout leaves its cookie alone: the browser may hold a
// newer one by now.
func (m *Manager) Logout(w http.ResponseWriter, r *http.Request) error {
	ctx := context.WithoutCancel(r.Context())
	if m.adopts(r) { // only an old session that has been adopted stays logged out if it is saved again
		if _, err := m.stateOf(w, r, false); err != nil {
			return err
		}
	}
	held, err := m.holdings(ctx, w, r, state{}) // the request may have been under way for long, so look again
	if err != nil {
		return err
	}
	if held, err = m.withCurrent(ctx, held, m.known(r).conversation); err != nil {
		return err
	}
	pending := m.presented(w, r, &m.pendingCookie)
	for _, token := range pending.all() {
		if _, err := m.conversations.PeekPending(ctx, token); err == nil || errors.Is(err, registry.ErrNoMoreTries) {
			held = append(held, holding{id: token.ID(), cookie: &m.pendingCookie})
		} else if errors.Is(err, registry.ErrUnavailable) {
			return err
		}
	}
	for _, h := range held {
		// An end may repeat one that the replicas did not confirm; End waits for them.
		if h.standing != retired {
			if err := m.conversations.End(ctx, h.id); err != nil {
				return err
			}
		}
	}
	if m.adopts(r) {
		if err := m.adoption.destroy(w, r.WithContext(ctx)); err != nil {
			return err
		}
	}
	after := state{}
	if known := m.known(r); known.conversation == nil {
		after = known
	}
	for _, h := range held {
		if h.standing > sealed {
			continue
		}
		if after.ended = registry.ReasonLogout; h.cookie != nil {
			setCookie(w, *h.cookie, "", deleteNow)
		}
	}
	m.update(r, after)
	return nil
}

// withCurrent makes sure that held has the conversation that the request began with, which
// may have no token, or a new one by now.
func (m *Manager) withCurrent(ctx context.Context, held []holding, c *registry.Conversation) ([]holding, error) {
	i := slices.IndexFunc(held, func(h holding) bool { return c != nil && h.id == c.ID })
	if c == nil || i >= 0 && held[i].standing != retired {
		return held, nil
	}
	current := holding{id: c.ID}
	if i >= 0 {
		current.cookie = held[i].cookie
	}
	if _, err := m.conversations.PeekID(ctx, c.ID); errors.Is(err, registry.ErrUnavailable) {
		return nil, err
	} else if errors.Is(err, registry.ErrNotFound) {
		current.standing = ended
	}
	return append(held, current), nil
}
