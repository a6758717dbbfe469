package httpsession

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// What a conversation notes about its old session. Times are Unix milliseconds.
const (
	// oldCookie is the name of the session's cookie, if Adoption.Cookie does not give it.
	oldCookie = registry.Attr[string]("httpsession.old-cookie")
	// oldEnd is the session's end, as it was when the conversation's timeouts were set.
	oldEnd = registry.Attr[int64]("httpsession.old-end")
	// oldMissed is since when requests have had that cookie and no session.
	oldMissed = registry.Attr[int64]("httpsession.old-missed")
	// oldToken is set from a change of the session's ID until the client has a new token. It is
	// the hash of the token to be replaced, or empty before the first try.
	oldToken = registry.Attr[string]("httpsession.old-token")
	// oldReleased says that the conversation no longer ends with the session.
	oldReleased = registry.Attr[bool]("httpsession.old-released")
)

const (
	// renewalTime is how long a browser may go on sending a session's previous ID.
	renewalTime = time.Minute
	// renewalGrace is the grace of the token that went with that ID.
	renewalGrace = 10 * time.Second
)

// notesOn returns the notes with which a conversation starts.
func (a *adoption) notesOn(r *http.Request, old OldSession) (notes []registry.Change) {
	if name := a.cookieName(r, old); name != a.Cookie {
		notes = append(notes, oldCookie.To(name))
	}
	if !old.Ends.IsZero() {
		notes = append(notes, oldEnd.To(old.Ends.UnixMilli()))
	}
	return notes
}

// follow keeps a conversation in step with the session that it is tied to. The request is served
// even if that fails, and the next one tries again.
func (m *Manager) follow(w http.ResponseWriter, r *http.Request, s state, old OldSession) state {
	if _, impersonating := s.conversation.Actor(); impersonating {
		return s // the real user's own requests catch up
	}
	if isEmbedded(r) {
		return s // its response sets no cookie
	}
	var err error
	s.conversation, err = m.followEnd(w, r, s, old)
	m.warnUnfollowed(r.Context(), errors.Join(err, m.adoption.updateNotes(r, s.conversation, old), m.replaceOldToken(w, r, s)))
	return s
}

func (m *Manager) warnUnfollowed(ctx context.Context, err error) {
	if err != nil && !errors.Is(err, registry.ErrNotFound) {
		m.logger.WarnContext(ctx, "httpsession: cannot keep a conversation in step with its old session", "error", err)
	}
}

func (a *adoption) updateNotes(r *http.Request, c *registry.Conversation, old OldSession) error {
	var changes []registry.Change
	if _, missed, _ := oldMissed.Get(c); missed {
		changes = append(changes, oldMissed.Unset())
	}
	if _, noted, _ := oldCookie.Get(c); !noted { // the request of a login does not have the cookie yet
		if name := a.cookieName(r, old); name != a.Cookie {
			changes = append(changes, oldCookie.To(name))
		}
	}
	if len(changes) == 0 {
		return nil
	}
	return c.Apply(r.Context(), changes...)
}

// followEnd prolongs a conversation and its cookie once the session's end has moved by a twentieth
// of the time left, or has moved with its ID. It returns the conversation even beside an error.
func (m *Manager) followEnd(w http.ResponseWriter, r *http.Request, s state, old OldSession) (*registry.Conversation, error) {
	ctx, step := r.Context(), max(time.Until(old.Ends)/20, time.Second)
	if _, renewed, _ := oldToken.Get(s.conversation); renewed {
		step = time.Second
	}
	end, noted, _ := oldEnd.Get(s.conversation)
	_, remembered, _ := rememberedFor.Get(s.conversation)
	if !noted || old.Ends.Sub(time.UnixMilli(end)) < step || !remembered && !old.EndsWithBrowser { // the last has timeouts of its own
		return s.conversation, nil
	}
	c, err := m.adoption.adopter().Prolong(ctx, s.conversation, old.options()...)
	if err != nil {
		return s.conversation, err
	}
	if err := m.giveNames(ctx, c, old.name(), old.secondName(c.ID)); err != nil {
		return c, err
	}
	if !remembered {
		return c, oldEnd.Set(ctx, c, old.Ends.UnixMilli())
	}
	if err = c.Apply(ctx, oldEnd.To(old.Ends.UnixMilli()), rememberedFor.To(c.Lifetime())); err == nil {
		m.setToken(w, r, m.userCookie, state{conversation: c, token: s.token})
	}
	return c, err
}

// followNewName ties own, the real user's conversation, to its session's new name.
func (m *Manager) followNewName(w http.ResponseWriter, r *http.Request, s state, own *registry.Conversation, old OldSession) state {
	ctx := r.Context()
	other, err := m.adoption.sessions.Named(ctx, own.Identity.UserID, old.name())
	if other != nil && other.ID != string(own.ID) && !other.Expired() {
		return s // that conversation still decides what the session alone opens
	}
	if err == nil {
		err = oldToken.Set(ctx, own, "")
	}
	if err == nil {
		err = m.giveNames(ctx, own, old.name(), old.secondName(own.ID))
	}
	if err == nil {
		err = m.adoption.sessions.Rename(ctx, string(own.ID), old.name())
	}
	if m.warnUnfollowed(ctx, err); err != nil {
		return s
	}
	return m.follow(w, r, s, old)
}

// replaceOldToken rotates the token after a change of the session's ID. The app has made that change
// to shut out copies of the cookie, and whoever had a copy may have been given the token.
func (m *Manager) replaceOldToken(w http.ResponseWriter, r *http.Request, s state) error {
	noted, due, _ := oldToken.Get(s.conversation)
	if !due || s.fresh {
		return nil
	}
	ctx, hash := r.Context(), fmt.Sprintf("%.16x", sha256.Sum256([]byte(s.token)))
	if noted != "" && noted != hash {
		return oldToken.Delete(ctx, s.conversation)
	}
	if err := oldToken.Set(ctx, s.conversation, hash); err != nil {
		return err
	}
	next, err := m.rotateOnce(ctx, s, renewalGrace)
	if err == nil {
		m.setToken(w, r, m.userCookie, state{conversation: s.conversation, token: next})
	} else if errors.Is(err, registry.ErrRotated) { // a parallel request's response has the successor
		return nil
	}
	return err
}

// missSession handles a request whose conversation is tied to an old session, and that shows no
// user's. That means a logout, unless the request has only missed the session. Such a request has no
// conversation, as it has no user in the old library, but the conversation goes on.
func (m *Manager) missSession(r *http.Request, s state, old OldSession) (state, error) {
	ctx := r.Context()
	own, err := m.ownConversation(ctx, s)
	if own == nil {
		return state{}, err
	} else if released, _, _ := oldReleased.Get(own); released {
		return s, nil
	}
	name, _, _ := oldCookie.Get(own)
	switch _, noCookie := r.Cookie(cmp.Or(m.adoption.Cookie, name)); {
	case old.ID != "": // the session has lost its user
	case noCookie == nil: // a logout deletes the cookie, but a new ID may be on its way to the browser
		since, missed, _ := oldMissed.Get(own)
		if !missed {
			m.warnUnfollowed(ctx, oldMissed.Set(ctx, own, time.Now().UnixMilli()))
		}
		if !missed || time.Since(time.UnixMilli(since)) < renewalTime {
			return state{}, nil
		}
	case r.Header.Get("Sec-Fetch-Site") == "cross-site": // the old cookie may have a stricter SameSite
		return state{}, nil
	}
	return m.leave(ctx, s)
}
