package serve

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestACodeIsGoodOnceForOneHostAndOneBrowser(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil, "--login-url=/login", "--public-url=https://auth.test", "--host=https://wiki.test", "--host=https://chat.test")
	token, c := s.login(bob)
	visit := func(address, cookie string) webtest.Page {
		u := assert.Must(url.Parse(address))
		return webtest.Send(t, http.MethodGet, r.public+u.RequestURI(), "", "X-Forwarded-Host", u.Host, "Cookie", cookie)
	}
	// begin returns the address with a code, and the browser's cookie.
	begin := func() (string, string) {
		left := visit("https://wiki.test"+loginPath+"?next=/page", "")
		cookie, _, _ := strings.Cut(left.Header.Get("Set-Cookie"), ";")
		return visit(left.Header.Get("Location"), "__Host-rollcall="+string(token)).Header.Get("Location"), cookie
	}
	getsToken := func(page webtest.Page) bool {
		return strings.Contains(strings.Join(page.Header["Set-Cookie"], ""), string(token))
	}

	arrival, cookie := begin()
	secret := strings.TrimPrefix(string(token), string(c.ID))
	for _, value := range s.redis.Admin().HGetAll(t.Context(), s.redis.Admin().Keys(t.Context(), "*:c:"+string(c.ID)).Val()[0]).Val() {
		assert.Equal(t, "Redis or the URL has the token", strings.Contains(value+arrival, secret[:16]), false)
	}
	page := visit(arrival, cookie)
	assert.Equal(t, "the token, and the page", getsToken(page) && page.Header.Get("Location") == "/page", true)
	assert.Equal(t, "a second use", getsToken(visit(arrival, cookie)), false)

	arrival, cookie = begin()
	_, another := begin()
	page = visit(arrival, another)
	assert.Equal(t, "another browser, and then the right one", getsToken(page) || getsToken(visit(arrival, cookie)), false)
	second := visit(page.Header.Get("Location"), "__Host-rollcall="+string(token)).Header.Get("Location")
	visit(second, "").Want(http.StatusBadRequest, "needs cookies")

	arrival, cookie = begin()
	assert.Equal(t, "another host", getsToken(visit(strings.Replace(arrival, "wiki", "chat", 1), cookie)), false)

	for range maxHandovers + 5 {
		begin()
	}
	assert.Equal(t, "codes that wait", len(assert.Must(s.app.PeekID(t.Context(), c.ID)).AttributeNames()), maxHandovers)

	for _, host := range []string{"other.test", "wiki.test@other.test", "wiki.test.other.test", ""} {
		visit("https://auth.test"+returnPath+"?host="+host, "__Host-rollcall="+string(token)).Want(http.StatusBadRequest, "not set up")
	}
	visit("https://other.test"+loginPath, "").Want(http.StatusBadRequest, "not set up")
	back := visit("https://auth.test"+returnPath+"?host=auth.test&next=@other.test", "__Host-rollcall="+string(token))
	assert.Equal(t, "a path that is none", back.Header.Get("Location"), "https://auth.test/")
}
