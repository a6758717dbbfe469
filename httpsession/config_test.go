package httpsession_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestTheCookieIsSafeByDefault(t *testing.T) {
	for want, cfg := range map[string]httpsession.Config{
		"__Host-rollcall=; Path=/; HttpOnly; Secure; SameSite=Lax":                       {},
		"rollcall=; Path=/; HttpOnly; SameSite=Lax":                                      {InsecureHTTP: true},
		"__Secure-rollcall=; Path=/; Domain=example.com; HttpOnly; Secure; SameSite=Lax": {CookieDomain: "example.com"},
		"__Host-rollcall=; Path=/; HttpOnly; Secure; SameSite=None; Partitioned":         {Partitioned: true},
		"__Host-shop=; Path=/; HttpOnly; Secure; SameSite=Strict":                        {CookieName: "__Host-shop", SameSite: http.SameSiteStrictMode},
	} {
		a, _ := onMiniredis(t, cfg)
		j := webtest.Jar{}
		w := a.do(j, func(w http.ResponseWriter, r *http.Request) { assert.Must(a.Login(w, r, alice)) })
		assert.Equal(t, "cookie", strings.Replace(w.Header().Get("Set-Cookie"), webtest.Cookies(w)[0].Value, "", 1), want)
		assert.Equal(t, "user", a.who(j), "alice")
	}
}

func TestNewNamesWhatIsWrong(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	for want, cfg := range map[string]httpsession.Config{
		`"__host-x" needs TLS`:   {CookieName: "__host-x", InsecureHTTP: true},
		`"__Secure-x" needs TLS`: {CookieName: "__Secure-x", InsecureHTTP: true},
		"None needs TLS":         {SameSite: http.SameSiteNoneMode, InsecureHTTP: true},
		"Partitioned needs TLS":  {Partitioned: true, InsecureHTTP: true},
		"needs SameSite None":    {Partitioned: true, SameSite: http.SameSiteLaxMode},
		"SameSite is 9":          {SameSite: 9},
		"is for one host":        {CookieName: "__Host-x", CookieDomain: "example.com"},
		"Cookie.Name":            {CookieName: "a b"},
		"Cookie.Domain":          {CookieDomain: "a;b"},
		`LoginURL is "login"`:    {LoginURL: "login"},
		"LoginURL: parse":        {LoginURL: "/%"},
	} {
		if _, err := httpsession.New(a.reg, cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
	for _, reg := range []*registry.Registry{nil, {}} {
		if _, err := httpsession.New(reg, httpsession.Config{}); err == nil {
			t.Error("New took a Registry that cannot work")
		}
	}
}
