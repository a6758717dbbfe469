package httpsession

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Login starts a conversation for who, under a new token, and sets the cookie.
// It ends the conversation that the client had, and carries over its attributes
// if it was anonymous. After an error, such as [registry.ErrLimit], the cookie
// is as it was; so is the previous conversation if the login was refused.
//
// A request that is sent twice, as by a double click, gives one conversation if it has a
// cookie of this Manager's or a [LoginField]. A login whose response was lost gives way to the
// next; see [registry.Provisional].
//
// Call it before the response's first byte. Behind [Manager.Wrap], the new
// conversation is current for the rest of the request.
func (m *Manager) Login(w http.ResponseWriter, r *http.Request, who identity.Identity, opts ...registry.Option) (*registry.Conversation, error) {
	return m.create(w, r, who, []registry.Option{registry.WithAttributes(rememberedFor.Unset())}, opts)
}

// Remember is [Manager.Login] for "remember me": the conversation lasts for
// lifetime, used or not, and its cookie outlives the browser. To keep an idle
// timeout, add [registry.WithTimeouts] with that and a lifetime of zero.
func (m *Manager) Remember(w http.ResponseWriter, r *http.Request, who identity.Identity, lifetime time.Duration, opts ...registry.Option) (*registry.Conversation, error) {
	if err := checkRemembered(lifetime); err != nil {
		return nil, err
	}
	return m.create(w, r, who, []registry.Option{registry.WithTimeouts(lifetime, lifetime), registry.WithAttributes(rememberedFor.To(lifetime))}, opts)
}

func checkRemembered(lifetime time.Duration) error {
	if lifetime < time.Second {
		return fmt.Errorf("httpsession: the lifetime to remember a login for is %v; it must be at least 1s", lifetime)
	}
	return nil
}

func (m *Manager) create(w http.ResponseWriter, r *http.Request, who identity.Identity, own, opts []registry.Option) (*registry.Conversation, error) {
	secret := m.repeatSecret(w, r)
	return m.login(w, r, who.UserID, secret != "", func(ctx context.Context, last ...registry.Option) (registry.Token, *registry.Conversation, error) {
		return m.conversations.Create(ctx, who, slices.Concat(own, []registry.Option{m.device(r), registry.Repeatable(secret)}, opts, last)...)
	})
}

// starter starts a login's conversation, with last after its own options.
type starter func(ctx context.Context, last ...registry.Option) (registry.Token, *registry.Conversation, error)

func (m *Manager) login(w http.ResponseWriter, r *http.Request, user string, repeatable bool, start starter) (*registry.Conversation, error) {
	if m.adopts(r) {
		return m.loginBesideOld(w, r, user, repeatable, start)
	}
	return m.supersede(w, r, user, repeatable, start)
}

// supersede puts the conversation that start gives in the place of those that the client had.
func (m *Manager) supersede(w http.ResponseWriter, r *http.Request, user string, repeatable bool, start starter) (*registry.Conversation, error) {
	if visitors := m.cookiesOf(w, r).of(&m.visitorCookie); m.visitOf(r) == nil && len(visitors.byConversation()) > 1 {
		if _, err := m.chooseVisitor(r.Context(), w, visitors, false); err != nil { // which merges them, as Wrap would have
			return nil, err
		}
	}
	held, err := m.holdings(r.Context(), w, r, m.known(r))
	if err != nil {
		return nil, err
	}
	previous, err := m.predecessor(r.Context(), held, user)
	if err != nil {
		return nil, err
	}
	ctx, err := toTheEnd(r)
	if err != nil {
		return nil, err
	}
	token, c, err := start(ctx, registry.Replacing(previous), registry.Provisional(replacedIn(held)...), registry.WithAttributes(replacedBefore.Unset()), m.anchoring(r))
	if err != nil {
		return nil, err
	}
	if _, gone := toTheEnd(r); gone != nil && !repeatable { // nobody will ever have its token
		_ = m.conversations.End(registry.WithCause(registry.NewContext(ctx, c), registry.Cause{Note: "the client hung up during the login"}), c.ID) // if not, it expires unused
		return nil, gone
	}
	for _, h := range held {
		if h.status <= sealed && h.id != previous && h.id != c.ID && h.kind != &m.visitorCookie {
			if err := m.conversations.End(afterLogin(ctx, c), h.id); err != nil {
				m.logger.WarnContext(ctx, "httpsession: a login could not end one more conversation of its client", "conversation", string(h.id), "error", err)
			}
		}
	}
	m.hand(w, r, state{conversation: c, token: token, fresh: true})
	m.cookiesOf(w, r).drop(w, func(c carried) bool { return c.kind != &m.userCookie || c.spare() && c.token != token })
	if err := m.markLogin(ctx, w, r, c); err != nil { // only for a damaged conversation, which opens for nobody
		return nil, err
	}
	return c, nil
}

// afterLogin returns the context for ending a conversation whose client has a newer login.
func afterLogin(ctx context.Context, c *registry.Conversation) context.Context {
	return registry.WithCause(registry.NewContext(ctx, c), registry.Cause{Note: "login " + string(c.ID) + " in the same browser"})
}

// toTheEnd returns the context for a change that must not stop halfway if the client hangs
// up, or an error if it has done so already.
func toTheEnd(r *http.Request) (context.Context, error) {
	if err := r.Context().Err(); err != nil {
		return nil, fmt.Errorf("%w: %w", registry.ErrUnavailable, err)
	}
	return context.WithoutCancel(r.Context()), nil
}

// hand gives the client the token of its login, and makes that current.
func (m *Manager) hand(w http.ResponseWriter, r *http.Request, s state) {
	m.setToken(w, r, m.userCookie, s)
	m.update(r, s)
}
