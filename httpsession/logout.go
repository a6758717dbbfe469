package httpsession

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
)

// Logout ends, on every instance, all that the client holds: its login, the real user's
// conversation behind an impersonation, a pending login and a visitor's cart. Any token that a
// conversation ever had will do, so put no guard in front. It deletes the cookies.
//
// It runs to its end even if the client has hung up. After an error the cookies stay, so that the
// user can try again. A request from another origin ends nothing, and gives [registry.ErrNotFound].
//
// If a conversation has ended already, Logout leaves its cookie, for [Manager.EndReason].
func (m *Manager) Logout(w http.ResponseWriter, r *http.Request) error {
	ctx, known := context.WithoutCancel(r.Context()), m.known(r)
	if _, isBearer := m.bearer(r); !isBearer && m.isForeign(r) {
		return errForeign
	}
	if m.adopts(r) { // only an old session that has been adopted stays logged out if it is saved again
		if _, err := m.stateOf(w, r, false); err != nil {
			return err
		}
	}
	held, err := m.holdings(ctx, w, r, state{}) // the request may have been under way for long, so look again
	if err != nil {
		return err
	}
	if c := known.conversation; c != nil && !slices.ContainsFunc(held, func(h holding) bool { return h.id == c.ID }) {
		held = append(held, holding{id: c.ID, conversation: c})
	}
	for _, c := range m.presentedIn(w, r).of(&m.pendingCookie) {
		if pending, err := m.conversations.PeekPending(ctx, c.token); err == nil || errors.Is(err, registry.ErrNoMoreTries) {
			held = append(held, holding{id: c.token.ID(), conversation: pending})
		} else if errors.Is(err, registry.ErrUnavailable) {
			return err
		}
	}
	var live []registry.ID
	for _, h := range held {
		// An end may repeat one that the replicas did not confirm; End waits for them.
		if err := m.conversations.End(m.byHolder(ctx, r, h), h.id); err != nil {
			return err
		} else if h.status <= retired {
			live = append(live, h.id)
		}
	}
	if m.adopts(r) {
		if err := m.adoption.destroy(w, r.WithContext(ctx)); err != nil {
			return err
		}
	}
	if len(live) > 0 {
		known.ended = loggedOut
		m.dropShown(w, r)
	}
	m.cookiesOf(w, r).drop(w, func(c carried) bool { return slices.Contains(live, c.token.ID()) })
	m.update(r, state{ended: known.ended})
	return nil
}

// byHolder returns the context in which a client ends what it holds. So the cause names that
// conversation's real user, and the trail has the client, with or without Wrap in front.
func (m *Manager) byHolder(ctx context.Context, r *http.Request, h holding) context.Context {
	_ = m.recordUse(r, h.conversation) // the logout matters more
	return registry.NewContext(context.WithValue(ctx, port.HolderKey{}, true), h.conversation)
}
