package httpsession

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/rollcall/rollcall/registry"
)

// holding is a conversation for which the client has shown a genuine token. A request
// has one current conversation, but a login or a logout must see to them all: any that
// were left would be current next.
type holding struct {
	id     registry.ID
	status status
	// conversation is nil unless it is open.
	conversation *registry.Conversation
	// kind is the cookie that has it, or nil for a bearer token or a key.
	kind *http.Cookie
}

type status int

const (
	open     status = iota
	sealed          // live, under a key that this instance lacks
	retired         // perhaps live, under a token that someone else may have
	replaced        // ended by a login
	ended
)

// holdings reads all of the client's conversations, but for a pending login. It takes
// known as it is. The cookies count unless a bearer token opens something.
func (m *Manager) holdings(ctx context.Context, w http.ResponseWriter, r *http.Request, known state) (held []holding, _ error) {
	add := func(ctx context.Context, group jar) error {
		s, err := known, error(nil)
		if known.conversation == nil || known.conversation.ID != group.id() {
			s, err = m.read(ctx, group, false)
		}
		h := holding{id: group.id(), conversation: s.conversation, kind: group[0].kind}
		switch reason, hasEnded := registry.EndReason(err); {
		case reason == registry.ReasonReplaced:
			h.status = replaced
		case hasEnded:
			h.status = ended
		case errors.Is(err, registry.ErrRetired):
			h.status = retired
		case errors.Is(err, registry.ErrSealed):
			h.status = sealed
		case errors.Is(err, registry.ErrNotFound) || errors.Is(err, registry.ErrDamaged):
			return nil
		case err != nil:
			return err
		}
		held = append(held, h)
		return nil
	}
	if token, isBearer := m.bearer(r); isBearer && token.ID() != "" {
		if err := add(ctx, jar{}.with(carried{token: token})); err != nil {
			return nil, err
		}
	}
	j := m.cookies(nil, w, r, len(held) > 0 && held[0].status <= sealed || m.isForeign(r))
	for _, group := range append(j.of(&m.userCookie, &m.actorCookie).byConversation(), j.of(&m.visitorCookie).byConversation()...) {
		if err := add(unchecked(ctx), group); err != nil {
			return nil, err
		}
	}
	if c := known.conversation; c != nil && !slices.ContainsFunc(held, func(h holding) bool { return h.id == c.ID }) {
		held = slices.Insert(held, 0, holding{id: c.ID, conversation: c})
	}
	return held, nil
}

// predecessor returns the conversation that a login of user takes the place of, or "". One
// of that user's comes first, as the login may need its seat.
func (m *Manager) predecessor(ctx context.Context, held []holding, user string) (id registry.ID, _ error) {
	for _, h := range held {
		c, err := h.conversation, error(nil)
		if h.status == retired { // it is no way to end another user's
			c, err = m.conversations.PeekID(ctx, h.id)
		}
		switch _, impersonation := c.Actor(); {
		case errors.Is(err, registry.ErrUnavailable):
			return "", err
		case h.status == sealed, c != nil && c.Identity.UserID == user && !impersonation:
			return h.id, nil
		case h.status == open && id == "":
			id = h.id
		}
	}
	return id, nil
}

// replacedIn returns what the client has had, and a login has replaced. The response to that login has not arrived.
func replacedIn(held []holding) (ids []registry.ID) {
	for _, h := range held {
		if before, ok, _ := replacedBefore.Get(h.conversation); ok {
			ids = append(ids, before...)
		} else if h.status == replaced {
			ids = append(ids, h.id)
		}
	}
	return ids
}
