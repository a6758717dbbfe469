package httpsession

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/rollcall/rollcall/registry"
)

// replacedBefore names the conversations that a visitor had until a login whose response did not arrive.
const replacedBefore = registry.Attr[[]registry.ID]("httpsession.replaced")

// Start returns the request's conversation, and starts an anonymous one with
// opts if there is none, as for a cart. Nothing else creates one for a visitor.
//
// If a browser's first requests each start one, its next request has the attributes
// of all. Where two have set the same attribute, the older conversation's value counts.
func (m *Manager) Start(w http.ResponseWriter, r *http.Request, opts ...registry.Option) (*registry.Conversation, error) {
	s, err := m.stateOf(w, r, m.renews(r))
	if err != nil || s.conversation != nil {
		return s.conversation, err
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
	if s.replaced != nil {
		opts = append(slices.Clip(opts), registry.WithAttributes(replacedBefore.To(s.replaced)))
	}
	if s.token, s.conversation, err = m.conversations.CreateAnonymous(r.Context(), opts...); err != nil {
		return nil, err
	}
	m.handVisitor(w, r, s.token)
	visitors.drop(w, carried.spare)
	m.update(r, s)
	return s.conversation, nil
}

func (m *Manager) handVisitor(w http.ResponseWriter, r *http.Request, token registry.Token) {
	if isEmbedded(r) { // a page's images may be so many that their spares would fill the Cookie header
		setCookie(w, m.visitorCookie, token, untilBrowserCloses)
	} else {
		setToken(w, m.visitorCookie, token, untilBrowserCloses)
	}
}

// chooseVisitor takes the oldest of a client's anonymous conversations, and merges the others into it.
func (m *Manager) chooseVisitor(ctx context.Context, w http.ResponseWriter, j jar, renew bool) (best state, _ error) {
	var others []*registry.Conversation
	var replaced []registry.ID
	groups := j.byConversation()
	for _, group := range groups {
		if best.conversation != nil && !slices.ContainsFunc(group, carried.spare) {
			continue
		}
		switch s, err := m.open(ctx, group, renew); {
		case err != nil:
			return state{}, err
		case s.ended == registry.ReasonReplaced:
			replaced = append(replaced, group.id())
		case s.conversation == nil || s.user() != nil:
		case best.conversation == nil:
			best = s
		case isNewer(s.conversation, best.conversation):
			others = append(others, s.conversation)
		default:
			best, others = s, append(others, best.conversation)
		}
	}
	if best.conversation == nil {
		return state{replaced: replaced}, nil
	}
	for _, other := range others {
		if err := m.ports.Merge(ctx, best.conversation, other); errors.Is(err, registry.ErrNotFound) {
			return state{}, nil // a parallel request has ended it, so leave the cookies to that
		} else if err != nil {
			return state{}, err
		}
	}
	if len(others) > 0 || replaced != nil { // a parallel request may have merged some since best was read
		var err error
		if best, err = m.openToken(ctx, carried{token: best.token}, false); best.conversation == nil {
			return best, err
		}
	}
	for _, group := range groups {
		group.drop(w, func(c carried) bool { return c.spare() && (group.id() != best.conversation.ID || m.isSpent(best, c)) })
	}
	if slices.ContainsFunc(j, carried.spare) && (j[0].spare() || j[0].token != best.token) {
		restoreToken(w, m.visitorCookie, best)
	}
	return best, nil
}
