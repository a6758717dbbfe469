package httpsession

import (
	"context"
	"net/http"
	"strings"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Impersonate lets the request's user act as who, in a conversation of its own; see
// [registry.ConversationRegistry.Impersonate], also for its limits. Put a guard in front: it
// does not ask who may.
//
// The user's own token waits in a second cookie, and counts again once the impersonation has
// ended. If that was not by [Manager.StopImpersonating], a page of the other user's may still be
// open. So until the browser has loaded a page, only requests that change nothing have a
// conversation, and a guard gives the others 409. [Manager.Logout] ends both conversations.
func (m *Manager) Impersonate(w http.ResponseWriter, r *http.Request, who identity.Identity, opts ...registry.Option) (*registry.Conversation, error) {
	own, err := m.withToken(w, r)
	if err != nil {
		return nil, err
	}
	token, c, err := m.conversations.Impersonate(own.changing(r.Context()), own.token, who, append([]registry.Option{m.device(r)}, opts...)...)
	if err != nil {
		return nil, err
	}
	m.cookiesOf(w, r).of(&m.actorCookie).drop(w, carried.spare)
	setCookie(w, m.actorCookie, own.token, cookieLife(own.conversation))
	setCookie(w, spareOf(m.actorCookie, token), own.token, cookieLife(own.conversation))
	m.setToken(w, r, m.userCookie, own) // for its spare
	m.hand(w, r, state{conversation: c, token: token, fresh: true})
	return c, nil
}

// StopImpersonating ends the request's conversation if that is an impersonation, and makes the
// real user's own current again, as it does if the impersonation has ended already. It needs no
// guard, and returns nil if there is nothing to stop. A client of [Config.Bearer] goes back to
// the token that it had.
func (m *Manager) StopImpersonating(w http.ResponseWriter, r *http.Request) error {
	s, err := m.stateOf(w, r, false)
	if err != nil {
		return err
	}
	ctx := context.WithoutCancel(r.Context())
	if _, impersonating := s.conversation.Actor(); impersonating {
		if err := m.conversations.End(registry.NewContext(ctx, s.conversation), s.conversation.ID); err != nil {
			return err
		}
		m.update(r, state{ended: loggedOut})
	} else if s.returned == "" {
		return nil
	}
	j := m.presentedIn(w, r).of(&m.userCookie, &m.actorCookie)
	own, err := m.chooseOwnLogin(ctx, w, r, j, true)
	if own.returned != "" {
		j.drop(w, func(c carried) bool { return c.kind == &m.actorCookie })
		own.returned = ""
		m.hand(w, r, own)
	}
	return err
}

// returnMark names the impersonation that a client has left for c, if it still has that one's cookies. Otherwise it is "".
func (m *Manager) returnMark(j jar, c *registry.Conversation) (mark string) {
	for _, held := range j {
		if held.kind == &m.actorCookie && held.token.ID() == c.ID {
			mark = max(mark, held.name)
		}
	}
	return strings.Clone(mark)
}

// returnedFrom is the returnMark with which a client has loaded a page, where that could not delete the
// actor's cookie, as in the answer to a proxy.
const returnedFrom = registry.Attr[string]("httpsession.returned")

func (m *Manager) recordReturn(ctx context.Context, s state) {
	if !s.mayShowOtherUser() {
		return
	}
	if err := returnedFrom.Set(ctx, s.conversation, s.returned); err != nil { // the page can be shown all the same
		m.logger.WarnContext(ctx, "httpsession: cannot record that a page was loaded after an impersonation", "error", err)
	}
}

// mayShowOtherUser reports whether the client's page may be that of an impersonation which has ended.
func (s state) mayShowOtherUser() bool {
	if s.returned == "" {
		return false
	}
	loaded, _, _ := returnedFrom.Get(s.conversation)
	return loaded != s.returned
}
