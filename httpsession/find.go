package httpsession

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
)

// find returns what a client's tokens open. The cookies of a foreign request do not count.
func (m *Manager) find(w http.ResponseWriter, r *http.Request, renew, foreign bool) (state, error) {
	var room [4]carried
	j := m.presented(room[:0], w, r, foreign)
	s, err := m.choose(r.Context(), w, r, j, renew)
	if err != nil && hungUp(r) {
		s, err = m.choose(context.WithoutCancel(r.Context()), w, r, j, renew)
	}
	if err == nil && !foreign && m.adopts(r) {
		return m.reconcile(w, r, s)
	}
	return s, err
}

// choose puts a login first, and then an anonymous conversation.
func (m *Manager) choose(ctx context.Context, w http.ResponseWriter, r *http.Request, j jar, renew bool) (s state, err error) {
	if only := m.onlyLogin(j); only >= 0 {
		s, err = m.openToken(ctx, j[only], renew)
	} else if len(j) > 0 {
		s, err = m.chooseLogin(ctx, w, r, j.of(&m.userCookie, &m.actorCookie), renew)
	}
	switch hasVisitor := slices.ContainsFunc(j, func(c carried) bool { return c.kind == &m.visitorCookie }); {
	case err != nil || !hasVisitor:
		return s, err
	case s.conversation != nil:
		return s, m.addLateVisitors(ctx, w, j.of(&m.visitorCookie), s)
	}
	visitor, err := m.chooseVisitor(ctx, w, j.of(&m.visitorCookie), renew)
	visitor.ended = s.ended
	return visitor, err
}

// onlyLogin returns where the jar has the token of a login, if there is nothing to choose or to tidy, and otherwise -1.
func (m *Manager) onlyLogin(j jar) int {
	i := slices.IndexFunc(j, func(c carried) bool { return c.kind == &m.userCookie })
	if i < 0 || slices.ContainsFunc(j, func(c carried) bool {
		return c.kind == &m.actorCookie || c.kind == &m.userCookie && c.token != j[i].token
	}) {
		return -1
	}
	return i
}

// chooseLogin takes the newest of a client's logins, and ends any other, as that login would have.
func (m *Manager) chooseLogin(ctx context.Context, w http.ResponseWriter, r *http.Request, j jar, renew bool) (state, error) {
	var best, none state // none is the result if there is no login
	var live, dead []registry.ID
	for _, group := range j.byConversation() {
		actor, _ := best.conversation.Actor()
		if best.conversation != nil && (group.id() == actor.Conversation || !group.hasSpare()) {
			continue
		}
		switch s, err := m.open(ctx, group, renew); {
		case err != nil:
			return state{}, err
		case s.user() != nil:
			if live = append(live, group.id()); best.conversation == nil || isNewer(s.conversation, best.conversation) {
				best = s
			}
		case s.conversation != nil:
			none.conversation, none.token = s.conversation, s.token
		case !s.sealed:
			if dead = append(dead, group.id()); none.ended == "" || !group[0].spare() { // the actor's reason counts most
				none.ended = cmp.Or(s.ended, none.ended)
			}
		}
	}
	if best.conversation == nil {
		return none, nil
	}
	for _, id := range live {
		if actor, _ := best.conversation.Actor(); id != best.conversation.ID && id != actor.Conversation {
			if err := m.conversations.End(ctx, id); err != nil {
				return state{}, err
			}
			dead = append(dead, id)
		}
	}
	best.returned = m.returnMark(j, best.conversation)
	m.tidy(ctx, w, r, j, best, dead)
	return best, nil
}

// tidy deletes the cookies of logins that a client needs no more. It sets none, as the handler may
// yet make its response public.
func (m *Manager) tidy(ctx context.Context, w http.ResponseWriter, r *http.Request, j jar, s state, dead []registry.ID) {
	inSpare := slices.ContainsFunc(j, func(c carried) bool { return c.kind == &m.userCookie && c.spare() && c.token == s.token })
	page := m.loadsPage(r)
	if page && !inSpare { // the actor's cookie has to stay
		m.recordReturn(ctx, s)
	}
	j.drop(w, func(c carried) bool {
		if _, impersonating := s.conversation.Actor(); c.kind == &m.actorCookie {
			return !impersonating && page && inSpare
		}
		return (c.spare() || page && inSpare) && (slices.Contains(dead, c.token.ID()) || m.isSpent(s, c))
	})
}

// isNewer gives the same order on every instance, so two requests never end each other's choice.
func isNewer(a, b *registry.Conversation) bool {
	actorOfA, _ := a.Actor()
	actorOfB, _ := b.Actor()
	if actorOfA.Conversation == b.ID || actorOfB.Conversation == a.ID {
		return actorOfA.Conversation == b.ID
	}
	return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.ID, b.ID)) > 0
}

// isSpent reports whether c is a token of s's conversation that the client will never need again.
func (m *Manager) isSpent(s state, c carried) bool {
	_, spent := m.ports.Standing(s.conversation, string(c.token))
	return spent && c.token.ID() == s.conversation.ID
}

// open opens a conversation by the best of its tokens.
func (m *Manager) open(ctx context.Context, group jar, renew bool) (state, error) {
	s, err := m.read(ctx, group, renew)
	if err != nil {
		return m.absent(ctx, err)
	}
	return s, nil
}

// read is open, with the registry's error.
func (m *Manager) read(ctx context.Context, group jar, renew bool) (s state, err error) {
	tokens := make([]string, len(group))
	for i, c := range group {
		tokens[i], s.fresh = string(c.token), s.fresh || c.fresh
	}
	if s.conversation, err = m.ports.GetBest(s.context(ctx), renew, tokens); err != nil {
		return state{}, err
	}
	for _, c := range group {
		if opened, _ := m.ports.Standing(s.conversation, string(c.token)); opened {
			s.token = c.token
		}
	}
	return s, nil
}

// openToken is open for one token, without the allocation.
func (m *Manager) openToken(ctx context.Context, c carried, renew bool) (s state, err error) {
	if s.token, s.fresh = c.token, c.fresh; renew {
		s.conversation, err = m.conversations.Get(s.context(ctx), c.token)
	} else {
		s.conversation, err = m.conversations.Peek(s.context(ctx), c.token)
	}
	if err != nil {
		return m.absent(ctx, err)
	}
	return s, nil
}

// context returns ctx for a call with s's token. Only the client's own use of a token shows that it has arrived.
func (s state) context(ctx context.Context) context.Context {
	if s.fresh {
		return context.WithValue(ctx, port.UnshownKey{}, true)
	}
	return ctx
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
		return state{sealed: true}, nil
	}
	return state{}, err
}
