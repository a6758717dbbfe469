package webtest

import (
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

// Jar is a browser's cookies by name, for a test that calls a handler directly.
type Jar map[string]string

// Request returns a GET with the jar's cookies.
func (j Jar) Request(target string) *http.Request {
	return j.add(httptest.NewRequest(http.MethodGet, target, nil))
}

// Form returns a POST of an encoded form, with the jar's cookies.
func (j Jar) Form(target, form string) *http.Request {
	r := httptest.NewRequest(http.MethodPost, target, strings.NewReader(form))
	r.Header.Set("Content-Type", FormType)
	return j.add(r)
}

func (j Jar) add(r *http.Request) *http.Request {
	for name, value := range j {
		r.AddCookie(&http.Cookie{Name: name, Value: value})
	}
	return r
}

// Receive sets and deletes cookies as the response says, and returns the response.
func (j Jar) Receive(w *httptest.ResponseRecorder) *httptest.ResponseRecorder {
	for _, c := range Cookies(w) {
		if j[c.Name] = c.Value; c.MaxAge < 0 {
			delete(j, c.Name)
		}
	}
	return w
}

// Cookies returns the cookies that a response sets.
func Cookies(w *httptest.ResponseRecorder) (cookies []*http.Cookie) {
	for _, line := range w.Header()["Set-Cookie"] {
		cookies = append(cookies, assert.Must(http.ParseSetCookie(line)))
	}
	return cookies
}

// Serve returns a handler's response to a request.
func Serve(h http.Handler, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}
