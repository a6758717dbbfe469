package httpsession

import (
	"cmp"
	"context"
	"net/http"
	"slices"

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
	if err == nil && s.refusal == 0 && !foreign && m.adopts(r) {
		s, err = m.reconcile(w, r, s)
	}
	if err == nil {
		if err = m.recordUse(r, s.conversation); err != nil {
			return m.absent(r.Context(), err)
		}
	}
	return s, err
}

// choose puts a login first, and then an anonymous conversation.
func (m *Manager) choose(ctx context.Context, w http.ResponseWriter, r *http.Request, j jar, renew bool) (state, error) {
	if len(j) == 0 {
		return state{}, nil
	}
	s, err := m.chooseOwnLogin(ctx, w, r, j, renew)
	switch hasVisitor := slices.ContainsFunc(j, func(c carried) bool { return c.kind == &m.visitorCookie }); {
	case err != nil || !hasVisitor || s.refusal != 0:
		return s, err
	case s.conversation != nil:
		return s, m.addLateVisitors(ctx, w, j.of(&m.visitorCookie), s)
	}
	visitor, err := m.chooseVisitor(ctx, w, j.of(&m.visitorCookie), renew)
	visitor.ended, visitor.offer = s.ended, s.offer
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
			none.retired = none.retired || s.retired
			if dead = append(dead, group.id()); none.ended.reason == "" || !group[0].spare() { // the actor's reason counts most
				none.ended = cmp.Or(s.ended, none.ended)
			}
		}
	}
	if best.conversation == nil {
		return none, nil
	}
	for _, id := range live {
		if actor, _ := best.conversation.Actor(); id != best.conversation.ID && id != actor.Conversation {
			if err := m.conversations.End(afterLogin(ctx, best.conversation), id); err != nil {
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
