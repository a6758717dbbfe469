// Package webtest plays a web app's client: a [Browser] for a server on loopback, and a
// [Jar] for a handler in the same process.
package webtest

import (
	"errors"
	"html"
	"io"
	"maps"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// Browser is an HTTP client that keeps cookies, follows redirects and fills in forms.
// A request that gets no response ends the test.
type Browser struct {
	// Client has the cookie jar.
	Client *http.Client
	// StopAt, unless it is empty, keeps the browser from following a redirect to a path that ends so.
	StopAt string

	t testing.TB
}

// Page is a response, with its body read.
type Page struct {
	URL    *url.URL
	Status int
	Header http.Header
	Body   string

	t testing.TB
}

// NewClient returns a client that keeps no connection, since a server may close an idle one at any time.
func NewClient() *http.Client {
	return &http.Client{Timeout: testenv.Patience, Transport: &http.Transport{DisableKeepAlives: true}}
}

// NewBrowser returns a browser with no cookies.
func NewBrowser(t testing.TB) *Browser {
	b := &Browser{Client: NewClient(), t: t}
	b.Client.Jar = assert.Must(cookiejar.New(nil))
	b.Client.CheckRedirect = func(r *http.Request, via []*http.Request) error {
		if len(via) > 20 {
			return errors.New("too many redirects")
		} else if b.StopAt != "" && strings.HasSuffix(r.URL.Path, b.StopAt) {
			return http.ErrUseLastResponse
		}
		return nil
	}
	return b
}

// NoRedirects makes the browser follow no redirect, and returns it.
func (b *Browser) NoRedirects() *Browser {
	b.Client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return b
}

// Send makes one request from a new browser, and follows no redirect. Headers are as for [Browser.Send].
func Send(t testing.TB, method, address, body string, headers ...string) Page {
	t.Helper()
	b := NewBrowser(t).NoRedirects()
	b.Client.Transport = new(http.Transport) // which adds no Connection header to the test's own
	defer b.Client.CloseIdleConnections()
	return b.Send(method, address, body, headers...)
}

// Send makes a request. Headers are pairs of a name, spelt as it is to be sent, and a value.
func (b *Browser) Send(method, address, body string, headers ...string) Page {
	b.t.Helper()
	page, err := b.Try(method, address, body, headers...)
	assert.OK(b.t, err)
	if strings.Contains(page.Body, "document.forms[0].submit()") { // the one script that this browser runs
		return b.Submit(page, nil)
	}
	return page
}

// Try is [Browser.Send] for a request that may fail, or for another goroutine than the test's.
func (b *Browser) Try(method, address, body string, headers ...string) (Page, error) {
	r, err := http.NewRequestWithContext(b.t.Context(), method, address, strings.NewReader(body))
	if err != nil {
		return Page{}, err
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header[headers[i]] = append(r.Header[headers[i]], headers[i+1])
	}
	resp, err := b.Client.Do(r)
	if err != nil {
		return Page{}, err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return Page{resp.Request.URL, resp.StatusCode, resp.Header, string(text), b.t}, err
}

// Get opens an address.
func (b *Browser) Get(address string, headers ...string) Page {
	b.t.Helper()
	return b.Send(http.MethodGet, address, "", headers...)
}

// Post sends a form.
func (b *Browser) Post(address string, form url.Values, headers ...string) Page {
	b.t.Helper()
	return b.Send(http.MethodPost, address, form.Encode(), append(headers, "Content-Type", FormType)...)
}

// FormType is the Content-Type of a form.
const FormType = "application/x-www-form-urlencoded"

var (
	formTag     = regexp.MustCompile(`<form[^>]*?(?: action="([^"]*)"[^>]*)?>`)
	hiddenInput = regexp.MustCompile(`<input type="hidden" name="([^"]*)" value="([^"]*)"`)
)

// Submit sends the page's form, with its hidden fields and those given.
func (b *Browser) Submit(page Page, fields url.Values) Page {
	b.t.Helper()
	tag := formTag.FindStringSubmatch(page.Body)
	if tag == nil {
		b.t.Fatalf("%s has no form; status %d: %s", page.URL, page.Status, page.Body)
	}
	action, err := page.URL.Parse(html.UnescapeString(tag[1]))
	assert.OK(b.t, err)
	form := url.Values{}
	for _, input := range hiddenInput.FindAllStringSubmatch(page.Body, -1) {
		form.Add(input[1], html.UnescapeString(input[2]))
	}
	maps.Copy(form, fields)
	return b.Post(action.String(), form)
}

// Want ends the test unless the page has that status, and that text in its body.
func (p Page) Want(status int, text string) Page {
	p.t.Helper()
	if p.Status != status || !strings.Contains(p.Body, text) {
		p.t.Fatalf("%s: want %d with %q, got %d:\n%s", p.URL, status, text, p.Status, p.Body)
	}
	return p
}
