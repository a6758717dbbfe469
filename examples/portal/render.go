package main

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/rollcall/rollcall/registry"
)

var (
	//go:embed static
	static embed.FS
	//go:embed templates
	templateFiles embed.FS

	templates = template.Must(template.New("").
			Funcs(template.FuncMap{"describe": describe, "ago": ago, "due": due}).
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
	Me         *registry.Conversation // nil for a visitor
	Data       any
}

func (in *instance) render(w http.ResponseWriter, r *http.Request, status int, name string, data any) {
	p := page{layout: in.layout, Name: name, Host: (&url.URL{Host: r.Host}).Hostname(), Data: data}
	if name != "login" {
		p.Me, _ = registry.FromContext(r.Context())
	}
	var body bytes.Buffer
	if err := templates.ExecuteTemplate(&body, name+".html", p); err != nil {
		in.logger.ErrorContext(r.Context(), "cannot render a page", "page", name, "error", err)
		http.Error(w, "The page could not be shown.", http.StatusInternalServerError)
		return
	}
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Cache-Control", "no-store")
	h.Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w) // fails only if the client has gone
}

// handle adapts a handler that stands behind a guard, and so has a conversation.
func (in *instance) handle(h func(http.ResponseWriter, *http.Request, *registry.Conversation) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c, _ := registry.FromContext(r.Context())
		if err := h(w, r, c); err != nil {
			in.fail(w, r, err)
		}
	})
}

func (in *instance) fail(w http.ResponseWriter, r *http.Request, err error) {
	if errors.Is(err, registry.ErrNotFound) { // the conversation ended during the request
		http.Redirect(w, r, "/login", http.StatusSeeOther)
		return
	}
	in.logger.ErrorContext(r.Context(), "request failed", "route", r.Pattern, "error", err)
	if errors.Is(err, registry.ErrUnavailable) {
		in.refuse(w, r, http.StatusServiceUnavailable)
	} else {
		in.refuse(w, r, http.StatusInternalServerError)
	}
}

type problem struct{ Title, Text string }

var problems = map[int]problem{
	http.StatusBadRequest:          {"That did not work", "The form was incomplete or too large. Nothing was changed."},
	http.StatusUnauthorized:        {"Please sign in", "You are not signed in, so nothing was changed."},
	http.StatusForbidden:           {"For administrators only", "This page needs the role “" + adminRole + "”."},
	http.StatusNotFound:            {"No such page", "The address may be mistyped."},
	http.StatusInternalServerError: {"Something went wrong", "The error has been logged."},
	http.StatusServiceUnavailable:  {"Back in a moment", "Your sign-in cannot be checked right now. You have not been signed out."},
}

func (in *instance) refuse(w http.ResponseWriter, r *http.Request, status int) {
	in.render(w, r, status, "problem", problems[status])
}

func ago(t time.Time) string {
	if d := time.Since(t); d >= time.Minute {
		return roughly(d) + " ago"
	}
	return "just now"
}

func due(t time.Time) string { return "in " + roughly(time.Until(t)) }

func roughly(d time.Duration) string {
	switch {
	case d >= 48*time.Hour:
		return fmt.Sprintf("%.0f days", d.Hours()/24)
	case d >= 90*time.Minute:
		return fmt.Sprintf("%.0f hours", d.Hours())
	case d >= 90*time.Second:
		return fmt.Sprintf("%.0f minutes", d.Minutes())
	}
	return "a minute"
}
