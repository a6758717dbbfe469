package httpsession

import (
	"cmp"
	"crypto/rand"
	"html/template"
	"net/http"
	"strings"
)

const loginField = "rollcall_login"

// LoginField returns a hidden input with a fresh random value, for a login form. With it, a
// double click is safe even for someone who has no cookie yet; see [registry.Repeatable]. The
// handler must have parsed the form before it logs in, as [http.Request.FormValue] does.
//
// A script sends such a value, the same for each retry, in the header Idempotency-Key.
func LoginField() template.HTML {
	return template.HTML(`<input type="hidden" name="` + loginField + `" value="` + rand.Text() + `">`) //nolint:gosec // all of it is ours
}

// repeatSecret returns what a repeat of the request would have too, or "".
func (m *Manager) repeatSecret(w http.ResponseWriter, r *http.Request) string {
	if value := cmp.Or(r.PostForm.Get(loginField), r.Header.Get("Idempotency-Key")); value != "" {
		return value
	}
	var secret strings.Builder
	for _, held := range []jar{m.presentedIn(w, r).of(&m.userCookie), m.cookiesOf(w, r).of(&m.visitorCookie)} {
		if len(held) > 0 {
			secret.WriteString(string(held[0].token))
		}
	}
	return secret.String()
}
