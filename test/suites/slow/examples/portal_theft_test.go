//go:build unix

package examples

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestThePortalTellsOfACopiedCookie(t *testing.T) {
	t.Parallel()
	p := startOnRedis(t, "--detect-theft", "1s")
	bob := url.Values{"name": {"bob"}, "password": {"builder"}}
	owner, _ := logIn(t, p.first, bob)
	thief, site := newClient(t), assert.Must(url.Parse(p.first))
	thief.Client.Jar.SetCookies(site, owner.Client.Jar.Cookies(site))
	thief.Get(p.second).Want(http.StatusOK, "Hello, bob")
	testenv.Eventually(t, "the copy to be caught", func() bool {
		owner.Get(p.first)
		return !strings.Contains(thief.Get(p.second).Body, "Hello, bob")
	})
	owner.Get(p.first).Want(http.StatusOK, "was used from two browsers")

	again, _ := logIn(t, p.first, bob)
	again.Get(p.first+"/activity").Want(http.StatusOK, "Ended because it was copied").Want(http.StatusOK, "another copy of them from 127.0.0.1")
}
