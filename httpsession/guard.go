package httpsession

import (
	"math"
	"net/http"
	"time"

	"github.com/rollcall/rollcall/identity"
)

// RequireLogin lets through only a user who is logged in; an anonymous
// conversation is no login. Others get 401, or are sent to [Config.LoginURL].
//
// Like every guard it includes [Manager.Wrap], and trusts only a conversation
// that this Manager has found.
func (m *Manager) RequireLogin(next http.Handler) http.Handler {
	return m.Require(anyUser)(next)
}

// RequireRole is [Manager.RequireLogin], and gives 403 to a user without role.
func (m *Manager) RequireRole(role string) func(http.Handler) http.Handler {
	return m.Require(func(who identity.Identity) bool { return who.HasRole(role) })
}

// RequireMember is [Manager.RequireLogin], and gives 403 to a user who is not a
// member of group with the type typ; see [identity.Identity.IsMemberOf].
func (m *Manager) RequireMember(group, typ string) func(http.Handler) http.Handler {
	return m.Require(func(who identity.Identity) bool { return who.IsMemberOf(group, typ) })
}

// Require is [Manager.RequireLogin], and gives 403 to a user whom allow refuses.
func (m *Manager) Require(allow func(identity.Identity) bool) func(http.Handler) http.Handler {
	return m.guard(math.MaxInt64, allow)
}

// RequireRecentLogin is [Manager.RequireLogin] for a page such as "change
// password": a user who logged in more than maxAge ago has to do so again. The
// login page must therefore show its form to a user who is logged in, too.
func (m *Manager) RequireRecentLogin(maxAge time.Duration) func(http.Handler) http.Handler {
	return m.guard(maxAge, anyUser)
}

func anyUser(identity.Identity) bool { return true }

func (m *Manager) guard(maxAge time.Duration, allow func(identity.Identity) bool) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return m.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch c := m.visitOf(r).state.Load().user(); {
			case c == nil || c.Age() > maxAge:
				m.askForLogin(w, r)
			case !allow(c.Identity):
				m.deny(w, r, http.StatusForbidden)
			default:
				next.ServeHTTP(w, r)
			}
		}))
	}
}

func (m *Manager) askForLogin(w http.ResponseWriter, r *http.Request) {
	if !m.redirects(r) {
		m.deny(w, r, http.StatusUnauthorized)
		return
	}
	forbidCaching(w.Header())
	m.redirectToLogin(w, r)
}

func (m *Manager) deny(w http.ResponseWriter, r *http.Request, status int) {
	m.verdictHeaders(w, r, status)
	if m.cfg.Denied != nil {
		m.cfg.Denied(w, r, status)
		return
	}
	writeStatus(w, status)
}

// verdictHeaders are those of a response that depends on who the client is.
func (m *Manager) verdictHeaders(w http.ResponseWriter, r *http.Request, status int) {
	forbidCaching(w.Header())
	if status != http.StatusUnauthorized || !m.cfg.Bearer {
		return
	}
	challenge := "Bearer"
	if _, presented := m.bearer(r); presented {
		challenge += ` error="invalid_token"`
	}
	w.Header().Set("WWW-Authenticate", challenge)
}
