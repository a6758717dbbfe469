package oidctest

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
)

// Browser is an HTTP client with cookies, which can fill in the provider's forms.
type Browser struct {
	// Client has the cookie jar.
	Client *http.Client
	// StopAt, unless it is empty, keeps the browser from following a redirect to a path that ends so.
	StopAt string

	t testing.TB
}

// Page is where a Browser has arrived.
type Page struct {
	URL    *url.URL
	Status int
	Header http.Header
	Body   string
}

// NewBrowser returns one with no cookies.
func NewBrowser(t testing.TB) *Browser {
	b := &Browser{Client: newClient(), t: t}
	b.Client.Jar, _ = cookiejar.New(nil) // it has no error to give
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

// Get opens an address, and follows redirects.
func (b *Browser) Get(address string) Page {
	b.t.Helper()
	return b.read(b.Client.Get(address))
}

// Post sends a form, and follows redirects.
func (b *Browser) Post(address string, form url.Values) Page {
	b.t.Helper()
	return b.read(b.Client.PostForm(address, form))
}

// SignIn answers the provider's sign-in page as an account.
func (b *Browser) SignIn(page Page, subject string) Page {
	b.t.Helper()
	return b.Submit(page, url.Values{"login": {subject}})
}

// SignOut answers the provider's sign-out page with yes.
func (b *Browser) SignOut(page Page) Page {
	b.t.Helper()
	return b.Submit(page, url.Values{"logout": {"yes"}})
}

var (
	formTag     = regexp.MustCompile(`<form[^>]*?(?: action="([^"]*)"[^>]*)?>`)
	hiddenInput = regexp.MustCompile(`<input type="hidden" name="([^"]*)" value="([^"]*)"`)
)

// Submit sends the page's form, with its hidden fields and those given. Beside login, the sign-in
// page takes amr (in place of the account's), ago (seconds by which to backdate auth_time), or
// cancel (a description for the error access_denied).
func (b *Browser) Submit(page Page, fields url.Values) Page {
	b.t.Helper()
	tag := formTag.FindStringSubmatch(page.Body)
	if tag == nil {
		b.t.Fatalf("%s has no form; status %d: %s", page.URL, page.Status, page.Body)
	}
	action, err := page.URL.Parse(html.UnescapeString(tag[1]))
	if err != nil {
		b.t.Fatal(err)
	}
	form := url.Values{}
	for _, input := range hiddenInput.FindAllStringSubmatch(page.Body, -1) {
		form.Add(input[1], html.UnescapeString(input[2]))
	}
	maps.Copy(form, fields)
	return b.Post(action.String(), form)
}

func (b *Browser) read(resp *http.Response, err error) Page {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		b.t.Fatal(err)
	}
	page := Page{URL: resp.Request.URL, Status: resp.StatusCode, Header: resp.Header, Body: string(body)}
	if strings.Contains(page.Body, "document.forms[0].submit()") { // as on a change of accounts
		return b.Submit(page, nil)
	}
	return page
}
