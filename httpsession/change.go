package httpsession

import (
	"context"
	"net/http"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Reauthenticate records that the request's user has just proved again who they are, for
// [Manager.RequireRecentLogin] and [Manager.RequireMethod]. who is what the login chain
// returned or, with [registry.WithMethods], the conversation's own identity.
//
// The conversation goes on under a new token, and the cookie keeps its end; see
// [registry.ConversationRegistry.Reauthenticate], also for the errors. If the response is lost,
// the client is still logged in without the new proof, and can repeat the request.
func (m *Manager) Reauthenticate(w http.ResponseWriter, r *http.Request, who identity.Identity, opts ...registry.Option) (*registry.Conversation, error) {
	s, err := m.stateOf(w, r, false)
	if err != nil {
		return nil, err
	}
	opts = append([]registry.Option{registry.Repeatable(m.repeatSecret(w, r))}, opts...)
	return m.change(w, r, s, m.conversations.Reauthenticate, who, opts...)
}

// SetIdentity gives the request's conversation, and no other, who's roles and memberships, as
// when the user switches organisation. It is no authentication.
//
// The conversation goes on under a new token, and the cookie keeps its end; see
// [registry.ConversationRegistry.SetIdentity], also for the errors.
func (m *Manager) SetIdentity(w http.ResponseWriter, r *http.Request, who identity.Identity) (*registry.Conversation, error) {
	return m.setIdentity(w, r, who, nil)
}

// SetIdentityAndTags is [Manager.SetIdentity], and replaces the conversation's tags in the same step.
func (m *Manager) SetIdentityAndTags(w http.ResponseWriter, r *http.Request, who identity.Identity, tags ...string) (*registry.Conversation, error) {
	return m.setIdentity(w, r, who, registry.WithTags(tags...))
}

func (m *Manager) setIdentity(w http.ResponseWriter, r *http.Request, who identity.Identity, tags registry.Option) (*registry.Conversation, error) {
	s, err := m.stateOf(w, r, false)
	if err != nil {
		return nil, err
	}
	return m.change(w, r, s, m.conversations.SetIdentity, who, tags)
}

type changer func(context.Context, registry.Token, identity.Identity, ...registry.Option) (registry.Token, *registry.Conversation, error)

func (m *Manager) change(w http.ResponseWriter, r *http.Request, s state, call changer, who identity.Identity, opts ...registry.Option) (*registry.Conversation, error) {
	if s.token == "" || s.user() == nil {
		return nil, errNoLogin
	}
	ctx, err := toTheEnd(r)
	if err != nil {
		return nil, err
	}
	token, c, err := call(s.changing(ctx), s.token, who, opts...)
	if token != "" { // even beside an error, it has been stored
		m.hand(w, r, state{conversation: c, token: token, fresh: true, returned: s.returned})
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}
