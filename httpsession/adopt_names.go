package httpsession

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"

	"github.com/rollcall/rollcall/registry"
)

// An old session's name changes with its ID, as at scs's RenewToken. So its conversation has a
// second name, which stays. That is the time of the login or, if the session lacks it, the
// conversation's ID, which the browser keeps in a cookie.
//
// Two logins can have the same time. So a second name never opens a conversation: it only
// confirms one that the client holds, or says that one has ended.

func (old OldSession) secondName(id registry.ID) string {
	if old.timed() {
		return fmt.Sprint("login ", old.AuthenticatedAt.UnixMilli())
	}
	return nameByCookie(id)
}

func nameByCookie(id registry.ID) string { return "conversation " + string(id) }

// giveNames makes names lead to a conversation.
func (m *Manager) giveNames(ctx context.Context, c *registry.Conversation, names ...string) error {
	return m.adoption.sessions.Name(ctx, c.Identity.UserID, string(c.ID), names...)
}

// dropCookieNames follows the end of a browser's old session. Its next one is a new login,
// whatever cookies the browser has kept.
func (m *Manager) dropCookieNames(ctx context.Context, user string, ids ...registry.ID) {
	for _, id := range ids {
		m.warnUnfollowed(ctx, m.adoption.sessions.Unname(ctx, user, string(id), nameByCookie(id)))
	}
}

// isSameLogin reports whether old, a session of own's user, is the one that own was tied to.
func (m *Manager) isSameLogin(ctx context.Context, own *registry.Conversation, old OldSession) (bool, error) {
	if !old.timed() || old.AuthenticatedAt.UnixMilli() <= own.AuthenticatedAt().UnixMilli() {
		return true, nil
	}
	h, err := m.adoption.sessions.Named(ctx, own.Identity.UserID, old.secondName(own.ID)) // the app's clock may be ahead of Redis's
	return h != nil && h.ID == string(own.ID), err
}

// inheritEnd keeps a session from being adopted if its conversation was ended under an earlier name.
func (m *Manager) inheritEnd(ctx context.Context, old OldSession, user string, held []registry.ID) error {
	if old.timed() {
		held = []registry.ID{""}
	}
	for _, id := range held {
		earlier, err := m.adoption.sessions.Named(ctx, user, old.secondName(id))
		if err != nil {
			return err
		} else if earlier == nil || earlier.Ended == "" || earlier.Expired() || !old.timed() && earlier.Ended == string(registry.ReasonReplaced) {
			continue
		}
		if current, err := m.adoption.sessions.Named(ctx, user, old.name()); err != nil || current != nil && !current.Expired() {
			return err
		}
		return m.adoption.sessions.Name(ctx, user, earlier.ID, old.name())
	}
	return nil
}

// adoptionSecret returns what a page's requests share and nobody else has, or "". The ID alone will
// not do: one that a signed cookie carries may be a row's number, or be read in Redis.
func (m *Manager) adoptionSecret(r *http.Request, old OldSession) string {
	name := m.adoption.cookieName(r, old)
	proof := slices.DeleteFunc(r.Cookies(), func(c *http.Cookie) bool { return m.kindOf(c.Name) != nil || name != "" && c.Name != name })
	if old.ID == "" || len(proof) == 0 {
		return ""
	}
	sum := sha256.New()
	_, _ = fmt.Fprintf(sum, "%q", old.ID)
	for _, c := range proof {
		_, _ = fmt.Fprintf(sum, "%q", c.Value)
	}
	return string(sum.Sum(nil))
}
