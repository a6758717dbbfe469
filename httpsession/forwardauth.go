package httpsession

import (
	"cmp"
	"net/http"
	"net/url"
	"strings"

	"github.com/rollcall/rollcall/identity"
)

// ForwardAuth returns a handler that tells a reverse proxy who the client is, for
// nginx's auth_request and its like. It answers 401 without a login, 403 to a
// user whom allow refuses or to a request that a guard would keep from its user, and 503 if Redis is unavailable.
// It redirects only for [Config.DetectTheft] and [Config.BindDevice]: the proxy must pass that 307 on, with its cookies.
//
// A nil allow accepts every user, who gets 200 with these headers:
//
//	Rollcall-User: alice@example.com
//	Rollcall-Roles: admins,night%20shift
//	Rollcall-Memberships: manager:%2Fsales,member:%2Fstaff
//	Rollcall-Conversation: the conversation's ID, which opens nothing
//	Rollcall-Actor: the real user of an impersonation, and otherwise empty
//
// Every byte of a user ID, a role, or a membership's type or group, other than
// A-Z a-z 0-9 - . _ ~ and @, is percent-encoded. Split a list at the commas and a
// membership at its colon, then decode each part. An empty role is left out. A
// header with nothing to list is there and empty.
//
// The proxy must overwrite the client's own headers of these names, and send X-Forwarded-Method,
// X-Forwarded-Host and X-Forwarded-Uri; docs/http.md has a configuration that does. A request with any
// other Rollcall-* header gets 403.
func (m *Manager) ForwardAuth(allow func(identity.Identity) bool) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked := askedAbout(r)
		s, err := m.stateBehindProxy(w, r, asked)
		status := http.StatusOK
		switch c := s.user(); {
		case err != nil:
			m.logUnavailable(r, err)
			status = http.StatusServiceUnavailable
		case s.refusal == http.StatusTemporaryRedirect || m.worthRedirect(s.offer, asked):
			m.askAgain(w, r)
			return
		case s.refusal != 0 || hasStrayHeader(r): // nginx passes on only 401 and 403
			status = http.StatusForbidden
		case c == nil:
			status = http.StatusUnauthorized
		case allow != nil && !allow(c.Identity):
			status = http.StatusForbidden
		default:
			h := w.Header()
			h.Set("Rollcall-User", percentEncode(c.Identity.UserID))
			h.Set("Rollcall-Roles", encodeList(c.Identity.Roles))
			h.Set("Rollcall-Memberships", encodeMemberships(c.Identity.Memberships))
			h.Set("Rollcall-Conversation", string(c.ID))
			actor, _ := c.Actor()
			h.Set("Rollcall-Actor", percentEncode(actor.UserID))
		}
		m.verdictHeaders(w, r, status, proof{})
		w.WriteHeader(status)
	})
}

// hasStrayHeader reports whether the client has sent a Rollcall-* header that is none of ours, and so
// is not overwritten. nginx cannot remove headers by prefix.
func hasStrayHeader(r *http.Request) bool {
	for name := range r.Header {
		switch rest, prefixed := strings.CutPrefix(name, "Rollcall-"); rest {
		case "User", "Roles", "Memberships", "Conversation", "Actor":
		default:
			if prefixed {
				return true
			}
		}
	}
	return false
}

// stateBehindProxy is stateOf for the request that a proxy asks about.
func (m *Manager) stateBehindProxy(w http.ResponseWriter, r, asked *http.Request) (state, error) {
	if _, isBearer := m.bearer(r); !isBearer && m.fromOtherOrigin(asked) {
		return state{refusal: http.StatusForbidden}, nil
	}
	s, err := m.known(r), error(nil)
	if m.visitOf(r) == nil {
		s, err = m.find(w, r, m.renews(r), false)
	}
	if s.user() != nil && s.returned != "" && m.loadsPage(asked) {
		m.recordReturn(r.Context(), s)
	}
	return m.screen(asked, s, false), err
}

// askedAbout returns the request that a proxy asks about. A page cannot add these headers to a
// request for another origin, unless the app allows that.
func askedAbout(r *http.Request) *http.Request {
	asked, h := r.WithContext(r.Context()), r.Header
	if method := forwardedMethod(r); method != "" {
		asked.Method = method
	} else if h.Get("Origin") != "" { // it may be any, and a browser sends Origin with all that act
		asked.Method = http.MethodPost
	}
	if u, err := url.ParseRequestURI(forwardedURI(r)); err == nil {
		asked.URL = u
	}
	return asked
}

func forwardedURI(r *http.Request) string {
	return cmp.Or(r.Header.Get("X-Forwarded-Uri"), r.Header.Get("X-Original-URI"))
}

func forwardedMethod(r *http.Request) string {
	return cmp.Or(r.Header.Get("X-Forwarded-Method"), r.Header.Get("X-Original-Method"))
}

func encodeList(items []string) string {
	encoded := make([]string, 0, len(items))
	for _, item := range items {
		if item != "" {
			encoded = append(encoded, percentEncode(item))
		}
	}
	return strings.Join(encoded, ",")
}

func encodeMemberships(memberships []identity.Membership) string {
	encoded := make([]string, len(memberships))
	for i, m := range memberships {
		encoded[i] = percentEncode(m.Type) + ":" + percentEncode(m.Group)
	}
	return strings.Join(encoded, ",")
}

// percentEncode never makes a space "+", on which decoders disagree.
func percentEncode(s string) string {
	return strings.ReplaceAll(strings.ReplaceAll(url.QueryEscape(s), "+", "%20"), "%40", "@")
}
