package openid

import (
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"strings"
)

// waysOn are what a failure's page can offer. A handler fills them in as it learns more.
type waysOn struct {
	// next is the page that a login was for, or "" if this is no login.
	next string
	// atProvider signs the browser out there, so that the next login is not the same again.
	atProvider string
}

type link struct{ Text, URL string }

// againParameter has Callback begin a login. The Client does not know where Login is mounted.
const againParameter = "again"

func (c *Client) links(ways waysOn, status int) (links []link) {
	if ways.next != "" {
		again := c.callbackPath + "?" + url.Values{againParameter: {"1"}, "next": {ways.next}}.Encode()
		if links = append(links, link{"Try again", again}); status == http.StatusForbidden {
			links = append(links, link{"Sign in with another account", again + "&prompt=login"})
		}
	}
	if ways.atProvider != "" {
		links = append(links, link{"Sign out at the provider", ways.atProvider})
	}
	return append(links, link{"Home page", "/"})
}

var failurePage = template.Must(template.New("").Parse(`<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><meta name="color-scheme" content="light dark">
<title>{{.Text}}</title>
<body style="font: 1rem/1.5 system-ui; max-width: 32rem; margin: 15vh auto; padding: 0 1rem; overflow-wrap: anywhere">
<p role="alert">{{.Text}}</p>
{{range .Links}}<p><a href="{{.URL}}">{{.Text}}</a></p>
{{end}}</body></html>
`))

// writeFailure writes a page for a browser, and plain text for other clients.
func writeFailure(w http.ResponseWriter, r *http.Request, status int, text string, links []link) {
	if !strings.Contains(r.Header.Get("Accept"), "text/html") {
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		writeHeader(w, status)
		fmt.Fprintf(w, "%s\n%s: %s\n", text, links[0].Text, links[0].URL)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'")
	writeHeader(w, status)
	_ = failurePage.Execute(w, struct { // fails only if the browser has gone
		Text  string
		Links []link
	}{text, links})
}

// redirect is [http.Redirect], which would also take a second slash out of a path.
func redirect(w http.ResponseWriter, target string) {
	w.Header().Set("Location", target)
	w.WriteHeader(http.StatusSeeOther)
}
