package httpsession

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

// replacedBefore names the conversations that a visitor had until a login whose response did not arrive.
const replacedBefore = registry.Attr[[]registry.ID]("httpsession.replaced")

// Start returns the request's conversation, and starts an anonymous one with
// opts if there is none, as for a cart. Nothing else creates one for a visitor.
// Visitors have a share of Redis; see [registry.ConversationRegistry.CreateAnonymous].
//
// If a browser's first requests each start one, its next request has the attributes
// of all. Where two have set the same attribute, the one whose response came first counts.
// A request that [Manager.Wrap] keeps from its client's conversation gives [registry.ErrNotFound].
func (m *Manager) Start(w http.ResponseWriter, r *http.Request, opts ...registry.Option) (*registry.Conversation, error) {
	s, err := m.stateOf(w, r, m.renews(r))
	if err != nil || s.conversation != nil {
		return s.conversation, err
	} else if s.refusal != 0 {
		return nil, s.refusalError()
	}
	visitors := m.cookiesOf(w, r).of(&m.visitorCookie)
	if _, isBearer := m.bearer(r); isBearer { // a header that opens nothing is no reason to overwrite a cart
		if visitor, err := m.chooseVisitor(r.Context(), w, visitors, m.renews(r)); err != nil {
			return nil, err
		} else if visitor.conversation != nil {
			m.update(r, visitor)
			return visitor.conversation, nil
		}
	}
	if s.token, s.conversation, err = m.conversations.CreateAnonymous(r.Context(), append(slices.Clip(opts), m.noteReplaced(w, r))...); err != nil {
		return nil, err
	}
	m.setToken(w, r, m.visitorCookie, s)
	visitors.drop(w, carried.spare)
	m.update(r, s)
	return s.conversation, nil
}

// noteReplaced returns the option with which a new visitor's conversation leads to a login whose response was lost.
func (m *Manager) noteReplaced(w http.ResponseWriter, r *http.Request) registry.Option {
	var replaced []registry.ID
	for _, group := range m.cookiesOf(w, r).of(&m.visitorCookie).byConversation() {
		if s, _ := m.open(r.Context(), group, false); s.ended.reason == registry.ReasonReplaced { // if Redis is down, the start fails too
			replaced = append(replaced, group.id())
		}
	}
	if replaced == nil {
		return nil
	}
	return registry.WithAttributes(replacedBefore.To(replaced))
}

// chooseVisitor takes the oldest of a client's anonymous conversations, and merges the others into it.
func (m *Manager) chooseVisitor(ctx context.Context, w http.ResponseWriter, j jar, renew bool) (best state, _ error) {
	var live []*registry.Conversation // the later, the earlier its cookie has arrived
	replaced, groups := false, j.byConversation()
	for _, group := range groups {
		if best.conversation != nil && !group.hasSpare() {
			continue
		}
		switch s, err := m.open(ctx, group, renew); {
		case err != nil:
			return state{}, err
		case s.ended.reason == registry.ReasonReplaced:
			replaced = true
		case s.conversation != nil && s.user() == nil:
			if live = append(live, s.conversation); best.conversation == nil || isNewer(best.conversation, s.conversation) {
				best = s
			}
		}
	}
	if best.conversation == nil {
		return state{}, nil
	}
	for i, other := range live {
		if other == best.conversation {
			continue
		}
		if err := m.ports.Merge(ctx, best.conversation, other, i > slices.Index(live, best.conversation)); errors.Is(err, registry.ErrNotFound) {
			return state{}, nil // a parallel request has ended it, so leave the cookies to that
		} else if isFull(err) {
			return best, nil // the cookies stay, so a later request merges them
		} else if err != nil {
			return state{}, err
		}
	}
	if len(live) > 1 || replaced { // a parallel request may have merged some since best was read
		var err error
		if best, err = m.openToken(ctx, carried{token: best.token}, false); best.conversation == nil {
			return best, err
		}
	}
	for _, group := range groups {
		group.drop(w, func(c carried) bool {
			return j.hasSpare() && (group.id() != best.conversation.ID || m.isSpent(best, c))
		})
	}
	return best, nil
}

// addLateVisitors gives a login what its client has written as a visitor while the login's response was on its way.
func (m *Manager) addLateVisitors(ctx context.Context, w http.ResponseWriter, j jar, login state) error {
	if _, impersonating := login.conversation.Actor(); impersonating || login.user() == nil || !j.hasSpare() {
		return nil
	}
	for _, group := range j.byConversation() {
		s, err := m.open(ctx, group, false)
		_, late, _ := replacedBefore.Get(s.conversation)
		if late && s.user() == nil {
			// The visitor keeps its note until it has ended, so a later request can finish a merge that failed.
			if err = m.ports.Merge(ctx, login.conversation, s.conversation, false); err == nil {
				err = replacedBefore.Delete(ctx, login.conversation)
			}
		}
		if isFull(err) {
			return nil
		} else if err != nil && !errors.Is(err, registry.ErrNotFound) {
			return err
		}
		group.drop(w, func(c carried) bool { return late || c.spare() }) // without a spare, it is not read again
	}
	return nil
}

// isFull reports whether Redis has refused a write for lack of memory. Its versions wrap that error in different ways.
func isFull(err error) bool {
	return errors.Is(err, registry.ErrUnavailable) && strings.Contains(err.Error(), "OOM command not allowed")
}
