package main

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
)

func TestAnIdleUserLosesTheCart(t *testing.T) {
	reg, server := registrytest.New(t, registry.Config{IdleTimeout: 30 * time.Minute, OpTimeout: time.Minute})
	sessions, err := httpsession.New(reg, httpsession.Config{})
	if err != nil {
		t.Fatal(err)
	}
	app := shop{sessions: sessions}.routes()
	r := registrytest.Login(t, sessions, httptest.NewRequest(http.MethodGet, "/cart", nil), identity.Identity{UserID: "alice"})

	w := httptest.NewRecorder()
	app.ServeHTTP(w, r)
	if w.Body.String() != "alice has []\n" {
		t.Errorf("after the login: %d %s", w.Code, w.Body)
	}

	server.Advance(31 * time.Minute)
	w = httptest.NewRecorder()
	app.ServeHTTP(w, r)
	if w.Code != http.StatusUnauthorized {
		t.Errorf("31 minutes later: %d %s", w.Code, w.Body)
	}
}
