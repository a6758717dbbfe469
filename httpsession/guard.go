package httpsession

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/rollcall/rollcall/identity"
)

// RequireLogin lets through only a user who is logged in; an anonymous
// conversation is no login. Others get 401, or are sent to [Config.LoginURL].
//
// Like every guard it includes [Manager.Wrap], and trusts only a conversation
// that this Manager has found. It sets "Cache-Control: no-store", which next may change.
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
	return m.guard(proof{}, allow)
}

// RequireRecentLogin is [Manager.RequireLogin] for a page such as "change
// password": a user who last proved who they are more than maxAge ago, or at an unknown
// time, has to do so again. The login page must therefore show its form to a user who is
// logged in, too, and call [Manager.Reauthenticate]; it gets the parameter max_age=0. An impersonation never passes.
//
// A bearer client is told what is missing as RFC 9470 says.
func (m *Manager) RequireRecentLogin(maxAge time.Duration) func(http.Handler) http.Handler {
	return m.guard(proof{maxAge: cmp.Or(maxAge, time.Nanosecond)}, anyUser)
}

// RequireMethod is [Manager.RequireRecentLogin] for a proof by one method, such as
// [identity.MethodOneTimeCode]. With a maxAge of zero, it may have been at any time. The
// login page gets the method in the parameter "method". It panics if method is empty.
func (m *Manager) RequireMethod(method string, maxAge time.Duration) func(http.Handler) http.Handler {
	if method == "" {
		panic("httpsession: RequireMethod was given no method")
	}
	return m.guard(proof{method, maxAge}, anyUser)
}

// proof is what a guard asks for. The zero value is nothing.
type proof struct {
	method string
	maxAge time.Duration
}

func (p proof) shownBy(s *state) bool {
	return p == proof{} || s.conversation.ProvedWithin(p.method, p.maxAge) ||
		p.method == "" && s.vouchedAt != 0 && time.Since(time.UnixMilli(s.vouchedAt)) <= p.maxAge
}

func anyUser(identity.Identity) bool { return true }

func (m *Manager) guard(needed proof, allow func(identity.Identity) bool) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return m.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch s := m.visitOf(r).state.Load(); {
			case s.refusal != 0:
				m.deny(w, r, int(s.refusal), proof{})
			case s.user() == nil:
				m.askFor(w, r, proof{})
			case !needed.shownBy(s):
				m.askFor(w, r, needed)
			case !allow(s.conversation.Identity):
				m.deny(w, r, http.StatusForbidden, proof{})
			default:
				keepUnstored(w.Header())
				next.ServeHTTP(w, r)
			}
		}))
	}
}

// askFor asks for a proof or, if that is zero, for a login.
func (m *Manager) askFor(w http.ResponseWriter, r *http.Request, missing proof) {
	if !m.redirects(r) {
		m.deny(w, r, http.StatusUnauthorized, missing)
		return
	}
	forbidCaching(w.Header())
	m.redirectToLogin(w, r, missing)
}

func (m *Manager) deny(w http.ResponseWriter, r *http.Request, status int, missing proof) {
	m.verdictHeaders(w, r, status, missing)
	if m.cfg.Denied != nil {
		m.cfg.Denied(w, r, status)
		return
	}
	writeStatus(w, status)
}

// verdictHeaders are those of a response that depends on who the client is.
func (m *Manager) verdictHeaders(w http.ResponseWriter, r *http.Request, status int, missing proof) {
	forbidCaching(w.Header())
	_, presented := m.bearer(r)
	switch h := w.Header(); {
	case !m.cfg.Bearer || status != http.StatusUnauthorized:
	case missing != proof{}:
		h.Set("WWW-Authenticate", missing.challenge())
	case presented:
		h.Set("WWW-Authenticate", `Bearer error="invalid_token"`)
	default: // RFC 6750 wants a parameter, and no error
		h.Set("WWW-Authenticate", `Bearer realm="rollcall"`)
	}
}

// challenge is that of RFC 9470, with the method as the wanted class of authentication.
func (p proof) challenge() string {
	c := `Bearer error="insufficient_user_authentication"`
	if p.method != "" {
		c += `, acr_values="` + strings.ReplaceAll(percentEncode(p.method), "%3A", ":") + `"`
	}
	if p.maxAge != 0 {
		c += fmt.Sprintf(`, max_age="%d"`, max(p.maxAge/time.Second, 0))
	}
	return c
}
