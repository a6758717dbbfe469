package format3_test

import (
	"net/http"
	"net/url"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestAProvidersTokensAreKept(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(vouched)
		p := newProvider(a)
		access := func() string {
			token, _, err := p.client.AccessToken(t.Context(), a.get(t, "kept"))
			assert.OK(t, err)
			return token.AccessToken
		}
		assert.Equal(t, "the access token", access(), "first access")
		f.after(9 * time.Minute)
		assert.Equal(t, "the access token once it is due", access(), "second access")
		assert.Equal(t, "the refresh token", p.refreshed, "first refresh")

		jar := f.jars["kept"]
		w := serve(p.sessions, jar, jar.Form(site+"logout", ""), p.client.Logout)
		hint := assert.Must(url.Parse(w.Header().Get("Location"))).Query().Get("id_token_hint")
		assert.Equal(t, "the ID token", hint, f.notes["ID token"])
	})
}

// The ID tokens have no auth_time, as that would be judged by the clock of Go, which the test cannot set.
func TestARevokedSessionMustAuthenticateAnew(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		p := newProvider(f.app(vouched))
		assert.Equal(t, "where the revoked user is sent", p.login(webtest.Jar{}, "barred", claims{}).Path, "/authorize")
		assert.Equal(t, "where another is sent", p.login(webtest.Jar{}, "another", claims{}).Path, "/")
	})
}

func TestAProvidersLogoutIsNotObeyedTwice(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(vouched)
		p := newProvider(a)
		assert.Equal(t, "the replay", p.logout("returned", secondProof), http.StatusOK)
		a.get(t, "returned")
		assert.Equal(t, "a later logout", p.logout("returned", secondProof.Add(time.Second)), http.StatusOK)
		a.endedAs(t, "returned", registry.ReasonRevoked)
	})
}
