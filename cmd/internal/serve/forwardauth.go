package serve

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"

	"github.com/rollcall/rollcall/identity"
)

// ownHeader matches whatever a framework may take for a header that starts with
// "Rollcall-": CGI and its heirs turn a dash, and some any punctuation, into "_".
var ownHeader = regexp.MustCompile(`(?i)^rollcall[^a-z0-9]`)

// forwardAuth answers a proxy's question about a request. With redirects, a browser
// that has to log in is sent there, where it would otherwise get 401.
func (s *Server) forwardAuth(redirects bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		allow, err := requirements(r.URL.RawQuery)
		if err != nil {
			s.log.ErrorContext(r.Context(), "serve: the proxy's URL for forward auth is wrong", "error", err)
			http.Error(w, "The proxy's URL for forward auth is wrong.", http.StatusInternalServerError)
			return
		}
		// nginx cannot remove headers by prefix, and a proxy may be set up to remove none.
		for name := range r.Header {
			if ownHeader.MatchString(name) {
				http.Error(w, "A client may not send a Rollcall-* header.", http.StatusForbidden)
				return
			}
		}
		if r.URL.Query().Has("renew") {
			r = r.WithContext(context.WithValue(r.Context(), noRenewKey{}, true))
		}
		answer := s.sessions.ForwardAuth(allow)
		if redirects {
			answer, r = s.sessions.RequireLogin(answer), original(r)
		}
		answer.ServeHTTP(w, r)
	}
}

// original returns r with the method and the URI of the request that it asks about.
func original(r *http.Request) *http.Request {
	r = r.WithContext(r.Context())
	r.Method = cmp.Or(r.Header.Get("X-Forwarded-Method"), r.Method)
	// The guard falls back on r.URL if this URI could lead to another site.
	r.RequestURI, r.URL = r.Header.Get("X-Forwarded-Uri"), &url.URL{Path: "/"}
	return r
}

// requirements reads the query that the proxy was set up with. It refuses what it
// does not know, because a misspelt "role" would let everyone in.
func requirements(rawQuery string) (allow func(identity.Identity) bool, err error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return nil, errors.New("its query is malformed")
	}
	var tests []func(identity.Identity) bool
	for name, values := range query {
		for _, value := range values {
			switch m, err := identity.ParseMembership(value); {
			case name == "role" && value != "":
				tests = append(tests, func(who identity.Identity) bool { return who.HasRole(value) })
			case name == "member" && err == nil:
				tests = append(tests, func(who identity.Identity) bool { return who.IsMemberOf(m.Group, m.Type) })
			case name == "renew" && value == "false":
			default:
				return nil, errors.New("its query may have only role=ROLE, member=TYPE:GROUP and renew=false, and nothing of the client's")
			}
		}
	}
	return func(who identity.Identity) bool {
		return !slices.ContainsFunc(tests, func(passes func(identity.Identity) bool) bool { return !passes(who) })
	}, nil
}

type noRenewKey struct{}

func noRenew(r *http.Request) bool { return r.Context().Value(noRenewKey{}) != nil }
