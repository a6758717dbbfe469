package serve

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"strings"
)

// page is a sentence, and the ways on from it.
type page struct {
	Text  string
	Links []link
	// Buttons post to their URLs.
	Buttons []link
	// Submits presses the first button at once.
	Submits bool
}

type link struct{ Text, URL string }

const submitScript = "document.forms[0].submit()"

var pagePolicy = func() string {
	sum := sha256.Sum256([]byte(submitScript))
	return "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'; script-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}()

var pageTemplate = template.Must(template.New("").Parse(`<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><meta name="color-scheme" content="light dark">
<title>{{.Text}}</title>
<body style="font: 1rem/1.5 system-ui; max-width: 32rem; margin: 15vh auto; padding: 0 1rem; overflow-wrap: anywhere">
<h1 style="font-size: 1.25rem">{{.Text}}</h1>
{{range .Buttons}}<form method="post" action="{{.URL}}"><p><button style="font: inherit">{{.Text}}</button></p></form>
{{end}}{{range .Links}}<p><a href="{{.URL}}">{{.Text}}</a></p>
{{end}}{{if .Submits}}<script>` + submitScript + `</script>{{end}}</body></html>
`))

// show writes a page. A client that is no browser gets a failure as plain text.
func show(w http.ResponseWriter, r *http.Request, status int, p page) {
	h := w.Header()
	h.Set("Cache-Control", "no-store")
	if status >= http.StatusBadRequest && !strings.Contains(r.Header.Get("Accept"), "text/html") {
		http.Error(w, p.Text, status)
		return
	}
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Content-Security-Policy", pagePolicy)
	h.Set("Referrer-Policy", "strict-origin") // the address may have a code in it, and a form needs its Origin
	w.WriteHeader(status)
	_ = pageTemplate.Execute(w, p) // fails only if the browser has gone
}

// redirect is [http.Redirect], which would also take a second slash out of a path.
func redirect(w http.ResponseWriter, target string) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Location", target)
	w.WriteHeader(http.StatusSeeOther)
}

// withQuery adds to a URL that has been checked.
func withQuery(target string, more url.Values) string {
	u, _ := url.Parse(target)
	query := u.Query()
	for name, values := range more {
		query[name] = values
	}
	u.RawQuery = query.Encode()
	return u.String()
}

// fail answers a browser when Redis has failed it. again is the path at which it can try again.
func (s *Server) fail(w http.ResponseWriter, r *http.Request, again, message string, err error) {
	s.log.ErrorContext(r.Context(), message, "error", err)
	w.Header().Set("Retry-After", "1")
	show(w, r, http.StatusServiceUnavailable, page{Text: "That is not possible just now.", Links: []link{{"Try again", localPath(again)}}})
}

func (s *Server) noAccess(w http.ResponseWriter, r *http.Request) {
	p := page{Text: "You have no access to this page.", Links: []link{{"Home page", "/"}}}
	if s.settings.loginURL != "" {
		p.Links = append(p.Links, link{"Sign out", logoutPath})
	}
	show(w, r, http.StatusForbidden, p)
}

// notLoggedIn answers a request that cannot be repeated after a login, such as a form.
func notLoggedIn(w http.ResponseWriter, r *http.Request) {
	back := "/"
	if from, err := url.Parse(r.Referer()); err == nil {
		back = localPath(from.RequestURI())
	}
	show(w, r, http.StatusUnauthorized, page{Text: "You have to sign in, so nothing was done. Open the page again, and then repeat this.", Links: []link{{"Open the page again", back}}})
}

func (s *Server) notListed(w http.ResponseWriter, r *http.Request, host string) {
	s.log.WarnContext(r.Context(), "serve: refused a login for a host that is not listed; add it with --host, or have the proxy send X-Forwarded-Host", "host", fmt.Sprintf("%.300s", host))
	show(w, r, http.StatusBadRequest, page{Text: "This address is not set up for signing in.", Links: []link{{"Home page", s.public.origin + "/"}}})
}
