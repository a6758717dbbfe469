package httpsession

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// reconcile brings what the client's tokens open into line with its old session.
func (m *Manager) reconcile(w http.ResponseWriter, r *http.Request, s state) (state, error) {
	r = r.WithContext(context.WithoutCancel(r.Context())) // it may be a logout
	if isEmbedded(r) {                                    // its handler is likely to make the response public, so leave the cookie to a page
		w = unsent{w, w.Header().Clone()}
	}
	old, err := m.adoption.read(r)
	if err != nil {
		return state{}, err
	}
	m.keepAdopting(r.Context(), old)
	switch tied, toOld := m.adoption.adopter().Tied(s.conversation, old.name()); {
	case toOld:
		return m.follow(w, r, s, old), nil
	case old.UserID != "":
		return m.meetLogin(w, r, s, old)
	case tied:
		if s, err = m.missSession(r, s, old); err != nil {
			return state{}, err
		}
	}
	if s.conversation == nil && len(old.Attributes) > 0 {
		return m.adoptVisitor(w, r, s, old)
	}
	return s, nil
}

// unsent is a response whose headers go nowhere.
type unsent struct {
	http.ResponseWriter
	header http.Header
}

func (u unsent) Header() http.Header { return u.header }

// leave logs out the real user of s, whose old session is gone. The cookie stays, as for any
// login that has ended.
func (m *Manager) leave(ctx context.Context, s state) (state, error) {
	user := realUser(s.conversation)
	ctx = registry.WithCause(ctx, registry.Cause{By: user.UserID, Note: "logged out in the old library"})
	err := m.conversations.End(ctx, user.Conversation)
	if err == nil && s.conversation.ID != user.Conversation {
		err = m.conversations.End(ctx, s.conversation.ID) // or it would be listed until its next use
	}
	if err == nil {
		m.dropCookieNames(ctx, user.UserID, user.Conversation)
	}
	return state{ended: loggedOut}, err
}

// realUser returns the actor of an impersonation, and otherwise c's own user.
func realUser(c *registry.Conversation) registry.Actor {
	if actor, impersonating := c.Actor(); impersonating {
		return actor
	}
	return registry.Actor{UserID: c.Identity.UserID, Conversation: c.ID}
}

// ownConversation returns that of the real user of s, or nil if there is none.
func (m *Manager) ownConversation(ctx context.Context, s state) (*registry.Conversation, error) {
	actor, impersonating := s.conversation.Actor()
	if !impersonating {
		return s.user(), nil
	}
	own, err := m.conversations.PeekID(ctx, actor.Conversation)
	if errors.Is(err, registry.ErrNotFound) {
		return nil, nil
	}
	return own, err
}

// meetLogin handles an old session that has a user, and that the client's conversation is not tied to.
func (m *Manager) meetLogin(w http.ResponseWriter, r *http.Request, s state, old OldSession) (state, error) {
	ctx := r.Context()
	own, err := m.ownConversation(ctx, s)
	if err != nil {
		return state{}, err
	}
	tied, _ := m.adoption.adopter().Tied(own, "")
	if own != nil && !tied && old.timed() && old.AuthenticatedAt.Before(own.Created.Truncate(time.Second)) {
		m.destroyOld(w, r) // the client has logged in since, on an instance that has left the old library
		return s, nil
	}
	who, err := m.adoption.Identity(ctx, old.UserID)
	if refusedByDirectory(err) {
		m.destroyOld(w, r)
		return m.withoutOld(ctx, s, old.UserID)
	} else if err != nil {
		return state{}, err
	}
	if tied && own.Identity.UserID == who.UserID {
		if same, err := m.isSameLogin(ctx, own, old); err != nil {
			return state{}, err
		} else if same {
			return m.followNewName(w, r, s, own, old), nil
		}
	} else if tied {
		if s, err = m.leave(ctx, s); err != nil {
			return state{}, err
		}
	}
	return m.adopt(w, r, s, old, who)
}

func (m *Manager) adopt(w http.ResponseWriter, r *http.Request, s state, old OldSession, who identity.Identity) (adopted state, err error) {
	if !old.Ends.IsZero() && old.Ends.Before(time.Now()) {
		return state{}, fmt.Errorf("httpsession: Adoption.Read gave a live session whose end, %v, is in the past", old.Ends.UTC())
	}
	logins := m.cookiesOf(w, r).of(&m.userCookie, &m.actorCookie)
	var held []registry.ID
	for _, group := range logins.byConversation() {
		held = append(held, group.id())
	}
	if err := m.inheritEnd(r.Context(), old, who.UserID, held); err != nil {
		return state{}, err
	}
	opts := slices.Concat([]registry.Option{m.device(r), registry.WithAttributes(m.adoption.notesOn(r, old)...)}, old.options())
	opts = append(opts, registry.Repeatable(m.adoptionSecret(r, old)))
	adopted.conversation, err = m.supersede(w, r, who.UserID, true, func(ctx context.Context, last ...registry.Option) (_ registry.Token, c *registry.Conversation, err error) {
		if adopted.token, c, err = m.adoption.adopter().Adopt(ctx, old.name(), who, append(opts, last...)...); err == nil {
			err = m.giveNames(ctx, c, old.secondName(c.ID))
		}
		return adopted.token, c, err
	})

	switch reason, ended := registry.EndReason(err); {
	case errors.Is(err, registry.ErrUnavailable):
		return state{}, err
	case err == nil:
		if len(logins.of(&m.actorCookie)) > 0 && !m.loadsPage(r) { // the page of an impersonation may still be open
			setCookie(w, m.actorCookie, adopted.token, cookieLife(adopted.conversation))
			adopted.returned = m.actorCookie.Name
		}
		adopted.fresh = true
		return adopted, nil
	case reason == registry.ReasonReplaced && s.user() == nil:
		return s, nil // the login that has replaced it may be tied to the same session
	case reason == registry.ReasonReplaced:
		m.destroyOld(w, r) // a request that was under way has saved it again, so it is older than s
		return s, nil
	case ended && reason != registry.ReasonIdle && reason != registry.ReasonLifetime:
		if m.destroyOld(w, r) {
			m.dropCookieNames(r.Context(), who.UserID, held...)
		}
		s.ended = endingOf(err)
	case !errors.Is(err, registry.ErrNotFound): // the user can still log in, and the old session is whole
		m.logger.ErrorContext(r.Context(), "httpsession: an old session that cannot be adopted counts as none", "error", err)
	}
	return m.withoutOld(r.Context(), s, who.UserID)
}

// withoutOld follows a login in the old library that does not count. Whoever made it must
// not be served as the browser's previous user, nor by a conversation whose session is gone.
func (m *Manager) withoutOld(ctx context.Context, s state, user string) (state, error) {
	if s.user() == nil {
		return s, nil
	}
	if tied, _ := m.adoption.adopter().Tied(s.conversation, ""); tied || realUser(s.conversation).UserID != user {
		return m.leave(ctx, s)
	}
	s.ended = ending{}
	return s, nil
}

func (m *Manager) adoptVisitor(w http.ResponseWriter, r *http.Request, s state, old OldSession) (state, error) {
	opts := []registry.Option{registry.WithAttributes(old.Attributes...), registry.Repeatable(m.adoptionSecret(r, old)), m.noteReplaced(w, r)}
	token, c, err := m.adoption.adopter().AdoptVisitor(r.Context(), opts...)
	if errors.Is(err, registry.ErrUnavailable) {
		return state{}, err
	} else if err != nil {
		m.logger.ErrorContext(r.Context(), "httpsession: an old session that cannot be adopted counts as none", "error", err)
		return s, nil
	}
	s = state{conversation: c, token: token, ended: s.ended, fresh: true}
	m.setToken(w, r, m.visitorCookie, s)
	return s, nil
}

// destroyOld may fail, as the next request finds the same and tries again.
func (m *Manager) destroyOld(w http.ResponseWriter, r *http.Request) (destroyed bool) {
	err := m.adoption.destroy(w, r)
	if err != nil {
		m.logger.ErrorContext(r.Context(), "httpsession: old instances still accept a session that has ended", "error", err)
	}
	return err == nil
}

// loginBesideOld ties a login to the old session if that is its user's, and destroys any other user's.
func (m *Manager) loginBesideOld(w http.ResponseWriter, r *http.Request, user string, repeatable bool, start starter) (*registry.Conversation, error) {
	old, err := m.adoption.read(r)
	if err != nil {
		return nil, err
	}
	m.keepAdopting(r.Context(), old)
	same := old.UserID == user
	if !same && old.UserID != "" { // the directory may spell it otherwise
		who, err := m.adoption.Identity(r.Context(), old.UserID)
		same = err == nil && who.UserID == user
	}
	c, err := m.supersede(w, r, user, repeatable, func(ctx context.Context, last ...registry.Option) (registry.Token, *registry.Conversation, error) {
		if !same {
			return start(ctx, last...)
		}
		token, c, err := start(ctx, append(last, m.adoption.adopter().Tie(old.name()), registry.WithAttributes(m.adoption.notesOn(r, old)...))...)
		if err == nil {
			m.warnUnfollowed(ctx, m.giveNames(ctx, c, old.secondName(c.ID)))
		}
		return token, c, err
	})
	if err == nil && !same && old.UserID != "" {
		m.destroyOld(w, r)
	}
	return c, err
}
