package main

import (
	"net/http"
	"net/url"
	"path"

	"github.com/rollcall/rollcall/httpsession"
)

// here returns the page that the user is on, as a link can lead to it. For a form
// that is the page above it: /devices for /devices/sign-out.
func here(r *http.Request) string {
	switch {
	case asksForSecret(r):
		return withNext(r.URL.Path, httpsession.ReturnPath(r))
	case r.Method == http.MethodPost:
		return path.Dir(r.URL.EscapedPath())
	}
	return r.URL.RequestURI()
}

func withNext(page, next string) string { return page + "?next=" + url.QueryEscape(next) }

// asksForSecret reports whether r is for a form that takes a password or a code.
func asksForSecret(r *http.Request) bool {
	return r.URL.Path == loginPage || r.URL.Path == codePage || r.URL.Path == stepUpPage
}
