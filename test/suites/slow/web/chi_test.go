package web

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestUnderChi(t *testing.T) {
	cfg := httpsession.Config{NoRenew: func(r *http.Request) bool { return strings.HasSuffix(r.URL.Path, "/poll") }}
	onBoth(t, cfg, func(t *testing.T, a *app) {
		var c *registry.Conversation
		router := chi.NewRouter()
		router.Use(middleware.Recoverer, a.Wrap)
		router.Get("/login", func(w http.ResponseWriter, r *http.Request) { c = assert.Must(a.Login(w, r, alice, brief)) })
		router.Get("/logout", a.logOut)
		router.With(a.RequireRole("owners")).Get("/billing", sayWho)
		router.Route("/teams/{team}", func(team chi.Router) {
			team.Use(a.RequireLogin)
			team.Get("/poll", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, whoIs(r), " in ", chi.URLParam(r, "team")) })
		})

		j := webtest.Jar{}
		get := func(path string) *httptest.ResponseRecorder { return j.Receive(webtest.Serve(router, j.Request(path))) }
		assert.Equal(t, "before login", get("/teams/red/poll").Code, http.StatusUnauthorized)
		get("/login")
		a.pass(1100 * time.Millisecond)
		assert.Equal(t, "page", get("/teams/red/poll").Body.String(), "alice in red")
		assert.Equal(t, "renewed by a poll", a.renewed(c), false)
		assert.Equal(t, "without the role", get("/billing").Code, http.StatusForbidden)
		get("/logout")
		assert.Equal(t, "after logout", get("/teams/red/poll").Code, http.StatusUnauthorized)
	})
}
