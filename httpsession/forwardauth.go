package httpsession

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/rollcall/rollcall/identity"
)

// ForwardAuth returns a handler that tells a reverse proxy who the client is, for
// nginx's auth_request and its like. It answers 401 without a login, 403 to a
// user whom allow refuses, and 503 if Redis is unavailable; it never redirects.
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
// The proxy must overwrite the client's own headers of these names; docs/http.md
// has a configuration that does.
func (m *Manager) ForwardAuth(allow func(identity.Identity) bool) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, err := m.stateOf(w, r, m.renews(r))
		status := http.StatusOK
		switch c := s.user(); {
		case err != nil:
			m.logUnavailable(r, err)
			status = http.StatusServiceUnavailable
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

// A space is never "+", on which decoders disagree.
var afterQueryEscape = strings.NewReplacer("+", "%20", "%40", "@")

func percentEncode(s string) string { return afterQueryEscape.Replace(url.QueryEscape(s)) }
