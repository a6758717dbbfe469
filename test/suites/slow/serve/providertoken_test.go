//go:build unix

package serve

import (
	"crypto/rand"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestTheProvidersTokenThroughTwoReplicas(t *testing.T) {
	t.Parallel()
	redis, provider, user := redistest.Start(t), oidctest.Shared(t), rand.Text()
	var replicas [2]replica
	var requests atomic.Int64
	front := httptest.NewServer(&httputil.ReverseProxy{Director: func(r *http.Request) {
		r.URL.Scheme, r.URL.Host = "http", replicas[requests.Add(1)%2].listen
	}})
	defer front.Close()
	id, secret := provider.AddClient(t, oidctest.Client{RedirectURL: front.URL + "/.rollcall/callback", Refreshes: true})
	tokens := provider.Tokens(t, id, secret)
	env := []string{"ROLLCALL_CLIENT_SECRET=" + secret, "ROLLCALL_KEYS=1:" + base64.StdEncoding.EncodeToString([]byte(rand.Text() + rand.Text())[:32])}
	for i := range replicas {
		replicas[i] = startServe(t, redis, env, "--issuer", provider.Issuer, "--client-id", id, "--public-url", front.URL, "--insecure-http",
			"--allow", "everyone", "--roles-claim", "roles", "--keep-tokens", "--scope", "offline_access")
	}

	const header, withToken = "Rollcall-Provider-Token", "provider_token=true"
	give := func(role string) {
		provider.AddAccount(t, oidctest.Account{Subject: user, Claims: map[string]any{"roles": role}})
	}
	logIn := func() (*webtest.Browser, oidctest.Answer) {
		b := webtest.NewBrowser(t)
		b.Submit(b.Get(front.URL+"/.rollcall/login"), oidctest.SignIn(user))
		return b.NoRedirects(), tokens.Last()
	}
	ask := func(b *webtest.Browser, conditions string) webtest.Page {
		return b.Get(front.URL+"/auth?"+conditions, "Sec-Fetch-Mode", "cors")
	}
	// afterRefresh returns the first answer that does not have the token of a login.
	afterRefresh := func(b *webtest.Browser, login oidctest.Answer, conditions string) (page webtest.Page) {
		testenv.Eventually(t, "a refresh", func() bool {
			page = ask(b, conditions)
			return page.Header.Get(header) != login.Access
		})
		return page
	}

	give("staff")
	tokens.Set(oidctest.Terms{Life: time.Second})
	promoted, ofPromoted := logIn()
	demoted, ofDemoted := logIn()
	refused, ofRefused := logIn()
	patient, ofPatient := logIn()
	tokens.Set(oidctest.Terms{})

	give("admins")
	page := afterRefresh(promoted, ofPromoted, withToken).Want(http.StatusOK, "")
	current := tokens.Last()
	assert.Equal(t, "the roles in the request that refreshed", page.Header.Get("Rollcall-Roles"), "admins")
	assert.Equal(t, "its token works", tokens.Active(page.Header.Get(header)), true)
	for range replicas {
		assert.Equal(t, "the token of a later request", ask(promoted, withToken).Header.Get(header), current.Access)
	}
	assert.Equal(t, "the token on another route", ask(promoted, "").Want(http.StatusOK, "").Header.Get(header), "")
	assert.Equal(t, "refreshes", tokens.Refreshes(), 1)

	give("staff")
	page = afterRefresh(demoted, ofDemoted, withToken+"&role=admins").Want(http.StatusForbidden, "")
	assert.Equal(t, "the token beside a 403", page.Header.Get(header), "")

	tokens.Revoke(ofRefused.Refresh)
	afterRefresh(refused, ofRefused, withToken).Want(http.StatusUnauthorized, "")
	ask(refused, "").Want(http.StatusUnauthorized, "")

	tokens.Set(oidctest.Terms{Down: true})
	afterRefresh(patient, ofPatient, withToken).Want(http.StatusServiceUnavailable, "")
	ask(patient, "").Want(http.StatusOK, "")
	tokens.Set(oidctest.Terms{})

	promoted.Post(front.URL+"/.rollcall/logout", nil).Want(http.StatusSeeOther, "")
	testenv.Eventually(t, "the revocation", func() bool { return !tokens.Active(current.Refresh) && !tokens.Active(current.Access) })
	assert.Equal(t, "another browser's refresh token works", tokens.Active(ofPatient.Refresh), true)

	for _, answer := range tokens.Issued() {
		if output := replicas[0].Output() + replicas[1].Output(); answer.Access != "" && (strings.Contains(output, answer.Access) || strings.Contains(output, answer.Refresh)) {
			t.Error("the log has a token")
		}
	}
}
