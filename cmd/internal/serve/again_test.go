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

func (r *replica) again(packed string) webtest.Page {
	r.t.Helper()
	return webtest.Send(r.t, http.MethodPost, r.public+againPath, "", againHeader, packed)
}

func TestAnyReplicaGivesNginxTheRedirectAndItsCookie(t *testing.T) {
	s := newSite(t, registry.Config{})
	r, without := s.serve(nil, "--detect-theft=1h", "--login-url=/login"), s.serve(nil)
	token, _ := s.login(alice)
	long := "/?" + strings.Repeat("/", 8000)
	for wanted, target := range map[string]string{
		"/a%2Fb?c=%zz&d=//e;f+g": "/a%2Fb?c=%zz&d=//e;f+g", "//other.test/a?b": "/.//other.test/a?b", `/\other.test`: `/./\other.test`, long: long,
	} {
		h := r.auth("/auth", token, "X-Forwarded-Uri", wanted).Want(http.StatusUnauthorized, "").Header
		assert.Equal(t, "Location and Rollcall-Login", h.Get("Location")+h.Get("Rollcall-Login"), "")

		h = without.again(h.Get(againHeader)).Want(http.StatusTemporaryRedirect, "").Header
		assert.Equal(t, "Location", h.Get("Location"), target)
		assert.Equal(t, "Cache-Control", h.Get("Cache-Control"), "no-store")
		assert.Equal(t, "it sets a mark", strings.HasPrefix(h.Get("Set-Cookie"), "__Host-rollcall-mark."), true)
	}
}

func TestTheRedirectForNginxStaysOnTheSiteAndHasNoOtherHeaders(t *testing.T) {
	r := newSite(t, registry.Config{}).serve(nil)
	for _, target := range []string{"", "https://other.test/", "//other.test/", `/\other.test`} {
		r.again(url.Values{"Location": {target}}.Encode()).Want(http.StatusBadRequest, againHeader)
	}
	r.again("Location=/&%").Want(http.StatusBadRequest, againHeader)
	h := r.again("Location=/&Location=//other.test&Refresh=0").Want(http.StatusTemporaryRedirect, "").Header
	assert.Equal(t, "Location and Refresh", strings.Join(h["Location"], " ")+h.Get("Refresh"), "/")
}
