package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
)

func TestAHandlerRunsOnlyIfItsGuardPasses(t *testing.T) {
	gin.SetMode(gin.TestMode)
	reg, redis := registrytest.New(t, registry.Config{OpTimeout: time.Minute})
	a, err := newApp(reg)
	if err != nil {
		t.Fatal(err)
	}
	var ran atomic.Bool
	handler := func(*gin.Context) { ran.Store(true) }
	guard, router := a.sessions.RequireRole("admins"), gin.New()
	router.Any("/recipe", middleware(guard), handler)
	router.Any("/wraph", gin.WrapH(guard(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))), handler)
	server := httptest.NewServer(router)
	defer server.Close()

	for _, test := range []struct {
		name, method, path, user string
		redisDown                bool
		status                   int
		runs                     bool
	}{
		{name: "an admin", method: "POST", path: "/recipe", user: "alice", status: 200, runs: true},
		{name: "another user", method: "POST", path: "/recipe", user: "bob", status: 403},
		{name: "a visitor", method: "POST", path: "/recipe", status: 401},
		{name: "a visitor who wants a page", method: "GET", path: "/recipe", status: 303},
		{name: "an admin without Redis", method: "POST", path: "/recipe", user: "alice", redisDown: true, status: 503},
		{name: "the mistake that the recipe avoids", method: "POST", path: "/wraph", status: 401, runs: true},
	} {
		t.Run(test.name, func(t *testing.T) {
			r, err := http.NewRequestWithContext(t.Context(), test.method, server.URL+test.path, nil)
			if err != nil {
				t.Fatal(err)
			}
			if who, ok := authenticate(test.user, "secret"); ok {
				r = registrytest.Login(t, a.sessions, r, who)
			}
			redis.SetUnavailable(test.redisDown)
			defer redis.SetUnavailable(false)
			ran.Store(false)
			response, err := server.Client().Transport.RoundTrip(r) // so short a response is sent once the chain has returned
			if err != nil {
				t.Fatal(err)
			}
			defer response.Body.Close()
			if response.StatusCode != test.status || ran.Load() != test.runs {
				t.Errorf("status %d, and the handler ran: %t; want %d and %t", response.StatusCode, ran.Load(), test.status, test.runs)
			}
		})
	}
}

// That path is no route of the app's, so gin has 404 ready.
func TestADeviceGetsTheMiddlewaresOwnStatus(t *testing.T) {
	gin.SetMode(gin.TestMode)
	reg, _ := registrytest.New(t, registry.Config{OpTimeout: time.Minute})
	a, err := newApp(reg)
	if err != nil {
		t.Fatal(err)
	}
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, httpsession.DevicePath, nil)
	r.Header.Set("Sec-Secure-Session-Id", "ended")
	if a.routes().ServeHTTP(w, r); w.Code != http.StatusOK || !strings.Contains(w.Body.String(), `"continue":false`) {
		t.Errorf("the answer is %d %s", w.Code, w.Body)
	}
}
