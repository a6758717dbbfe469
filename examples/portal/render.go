package main

import (
	"bytes"
	"embed"
	"html/template"
	"net"
	"net/http"
	"net/url"
	"strconv"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

var (
	//go:embed static
	static embed.FS
	//go:embed templates
	templateFiles embed.FS

	templates = template.Must(template.New("").
			Funcs(template.FuncMap{
			"describe": describe, "short": short, "ago": ago, "due": due,
			"actor": actor, "who": who, "outcome": outcome, "loginField": httpsession.LoginField,
		}).
		ParseFS(templateFiles, "templates/*.html"))
)

// site is an instance as the pages link to it.
type site struct {
	Name string
	Port int
}

// URL returns the instance's address on host. Cookies ignore the port, so
// instances on one host share them as they would behind a load balancer.
func (s site) URL(host string) string {
	return "http://" + net.JoinHostPort(host, strconv.Itoa(s.Port))
}

// layout is what every page of an instance shows.
type layout struct {
	Self  site
	Sites []site
	Demo  bool
}

// page is what a template is given.
type page struct {
	layout
	Name, Host string
	Title      string
	Here       string                 // the path that shows this page again
	Done       string                 // what the form that led here has done
	Me         *registry.Conversation // nil for a visitor
	For        template.HTML          // a field for each form that acts as Me
	Data       any
}

// Titled is how a template names its page.
func (p page) Titled(title string) page {
	p.Title = title
	return p
}

func (in *instance) render(w http.ResponseWriter, r *http.Request, status int, name string, data any) {
	p := page{layout: in.layout, Name: name, Host: (&url.URL{Host: r.Host}).Hostname(), Here: here(r), Data: data}
	if status == http.StatusOK { // or a request for a missing icon would take it
		p.Done = in.confirmation(r)
	}
	if name != "login" && name != "code" {
		p.Me, _ = registry.FromContext(r.Context())
		p.For = in.sessions.FormField(r)
	}
	var body bytes.Buffer
	if err := templates.ExecuteTemplate(&body, name+".html", p); err != nil {
		in.logger.ErrorContext(r.Context(), "cannot render a page", "page", name, "error", err)
		http.Error(w, "The page could not be shown.", http.StatusInternalServerError)
		return
	}
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w) // fails only if the client has gone
}
