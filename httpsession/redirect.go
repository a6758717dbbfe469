package httpsession

import (
	"net/http"
	"net/url"
	"strings"
)

// The login page is told which page to return to, and whether that wants a method or a recent login.
const nextParameter, methodParameter, maxAgeParameter = "next", "method", "max_age"

// ReturnPath returns the page to go to after a login: the form or query value
// "next" if that is a path on this site, and "/" otherwise. A client cannot make
// it name another site.
func ReturnPath(r *http.Request) string {
	if next := r.FormValue(nextParameter); isLocalPath(next) {
		return next
	}
	return "/"
}

// isLocalPath reports whether a browser would stay on the site when sent to s.
// Browsers drop tabs and line breaks from a URL and read a backslash as a slash.
// http.Redirect removes dot segments, even from a fragment, which can bring a
// backslash from anywhere before the query to the front.
func isLocalPath(s string) bool {
	beforeQuery, _, _ := strings.Cut(s, "?")
	if !strings.HasPrefix(s, "/") || strings.HasPrefix(s, "//") || strings.Contains(beforeQuery, `\`) {
		return false
	}
	if strings.ContainsFunc(s, func(c rune) bool { return c < ' ' || c == 0x7f }) {
		return false
	}
	_, err := url.Parse(s)
	return err == nil
}

func (m *Manager) redirects(r *http.Request) bool {
	_, bearer := m.bearer(r)
	return m.loginURL != nil && !bearer && IsNavigation(r)
}

func (m *Manager) redirectToLogin(w http.ResponseWriter, r *http.Request, missing proof) {
	wanted := r.RequestURI // unlike r.URL, it survives http.StripPrefix
	if !isLocalPath(wanted) {
		wanted = r.URL.RequestURI()
	}
	target, query := *m.loginURL, m.loginURL.Query()
	if isLocalPath(wanted) {
		query.Set(nextParameter, wanted)
	}
	if missing.method != "" {
		query.Set(methodParameter, missing.method)
	} else if missing.maxAge != 0 {
		query.Set(maxAgeParameter, "0") // as OpenID Connect says "now"
	}
	target.RawQuery = query.Encode()
	http.Redirect(w, r, target.String(), http.StatusSeeOther)
}
