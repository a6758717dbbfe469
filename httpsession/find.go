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
	if err != nil || s.conversation != nil || len(j) == 0 {
		return s, err
	}
	visitor, err := m.chooseVisitor(ctx, w, j.of(&m.visitorCookie), renew)
	visitor.ended = s.ended
	return visitor, err
}

// onlyLogin returns where the jar has the login's cookie, if there is nothing to choose or to tidy, and otherwise -1.
func (m *Manager) onlyLogin(j jar) int {
	i := slices.IndexFunc(j, func(c carried) bool { return c.kind == &m.userCookie && !c.spare() })
	if i < 0 || slices.ContainsFunc(j, func(c carried) bool {
		return c.kind == &m.actorCookie || c.kind == &m.userCookie && c.token != j[i].token
	}) {
		return -1
	}
	return i
}

// chooseLogin takes the newest of a client's logins, and ends any other, as that login would have.
func (m *Manager) chooseLogin(ctx context.Context, w http.ResponseWriter, r *http.Request, j jar, renew bool) (state, error) {
	var best state
	var dead []registry.ID
	var live []*registry.Conversation
	for _, group := range j.byConversation() {
		if actor, _ := best.conversation.Actor(); actor.Conversation == group.id() || best.user() != nil && !slices.ContainsFunc(group, carried.spare) {
			continue
		}
		switch s, err := m.open(ctx, group, renew); {
		case err != nil:
			return state{}, err
		case s.user() != nil:
			if live = append(live, s.conversation); best.user() == nil || isNewer(s.conversation, best.conversation) {
				best = s
			}
		case s.conversation != nil && best.conversation == nil:
			best.conversation, best.token = s.conversation, s.token
		case s.conversation == nil && !s.sealed:
			if dead = append(dead, group.id()); best.user() == nil && (best.ended == "" || !group[0].spare()) {
				best.ended = cmp.Or(s.ended, best.ended)
			}
		}
	}
	if best.user() == nil {
		return best, nil
	}
	actor, impersonating := best.conversation.Actor()
	for _, c := range live {
		if c != best.conversation && c.ID != actor.Conversation {
			if err := m.giveWay(ctx, c, best.conversation); err != nil {
				return state{}, err
			}
			dead = append(dead, c.ID)
		}
	}
	best.returned = m.returnMark(j, best.conversation)
	page := m.loadsPage(r)
	j.drop(w, func(c carried) bool {
		if c.kind == &m.actorCookie {
			return !impersonating && page
		}
		return c.spare() && (slices.Contains(dead, c.token.ID()) || m.isSpent(best, c))
	})
	// The spare would do, but costs a read more. Other responses than a page are more often cached.
	if page && !slices.ContainsFunc(j, func(c carried) bool { return c.kind == &m.userCookie && !c.spare() && c.token == best.token }) {
		restoreToken(w, m.userCookie, best)
	}
	return best, nil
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

// giveWay ends a login for a newer one that was made without its cookie. If both are the same
// user's, they are one click that was repeated, so what has been written meanwhile is kept.
func (m *Manager) giveWay(ctx context.Context, old, next *registry.Conversation) error {
	if addressee(old) != addressee(next) {
		return m.conversations.End(ctx, old.ID)
	}
	err := rememberedFor.Delete(ctx, old)
	if err == nil {
		err = m.ports.Merge(ctx, next, old)
	}
	if errors.Is(err, registry.ErrNotFound) { // a parallel request was quicker
		return nil
	}
	return err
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
