package recipes

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

var againstTheft = httpsession.Config{DetectTheft: 5 * time.Minute, BindDevice: true}

func whyLogIn(r *http.Request) string {
	if reason, _ := sessions.EndReason(r); reason == registry.ReasonStolen {
		return "Your sign-in was used from two browsers, so we ended it. Someone may have copied it from this device."
	}
	return "Please sign in."
}

func TestTheOwnerOfAStolenCookieIsToldWhy(t *testing.T) {
	start(t)
	sessions = assert.Must(httpsession.New(reg, againstTheft))
	told := func(b webtest.Jar) (text string) {
		post(b, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { text = whyLogIn(r) }), "/", "")
		return text
	}
	owner := webtest.Jar{}
	assert.Equal(t, "a visitor", told(owner), "Please sign in.")
	assert.OK(t, submit(owner, alicesPassword, logIn))
	thief := webtest.Jar{"__Host-rollcall": owner["__Host-rollcall"]}
	for _, want := range []int{http.StatusTemporaryRedirect, http.StatusUnauthorized} {
		assert.Equal(t, "the thief", post(thief, sessions.RequireLogin(http.NotFoundHandler()), "/", ""), want)
	}
	assert.Equal(t, "the owner", strings.Contains(told(owner), "two browsers"), true)
}
