package theft

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const (
	interval = 5 * time.Minute
	// forever outlasts every test, whose clock may run weeks ahead of the server's.
	forever = 365 * 24 * time.Hour

	loginCookie = "__Host-rollcall"
	proofCookie = loginCookie + "-device"
	// maxCookieBytes is the size that docs/theft.md states for all of Rollcall's cookies in a request.
	maxCookieBytes = 2048
)

// site is one instance of an app. Each route answers with its user's name.
type site struct {
	http.Handler
	sessions *httpsession.Manager
}

func newSite(reg *registry.Registry, cfg httpsession.Config) site {
	return siteOf(assert.Must(httpsession.New(reg, cfg)))
}

func siteOf(sessions *httpsession.Manager) site {
	mux := http.NewServeMux()
	type action func(http.ResponseWriter, *http.Request, *registry.Conversation) error
	answer := func(act action) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			c, _ := registry.FromContext(r.Context())
			err := act(w, r, c)
			switch c, _ = registry.FromContext(r.Context()); {
			case errors.Is(err, registry.ErrRotated), errors.Is(err, registry.ErrImpersonating):
				http.Error(w, err.Error(), http.StatusPreconditionFailed)
			case errors.Is(err, registry.ErrUnavailable):
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
			case err != nil:
				http.Error(w, err.Error(), http.StatusInternalServerError)
			case c != nil:
				fmt.Fprint(w, c.Identity.UserID) //nolint:gosec // no browser shows it
			}
		})
	}
	guarded := func(path string, act action) { mux.Handle(path, sessions.RequireLogin(answer(act))) }
	mux.Handle("/login", answer(func(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
		who := identity.Identity{UserID: r.FormValue("user")}
		if r.Form.Has("remember") {
			return assert.ErrorOf(sessions.Remember(w, r, who, forever))
		}
		return assert.ErrorOf(sessions.Login(w, r, who))
	}))
	mux.Handle("/logout", answer(func(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
		return sessions.Logout(w, r)
	}))
	mux.Handle("/stop", answer(func(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
		return sessions.StopImpersonating(w, r)
	}))
	mux.HandleFunc("/why", func(w http.ResponseWriter, r *http.Request) {
		reason, _ := sessions.EndReason(r)
		cause, _ := sessions.EndCause(r)
		fmt.Fprint(w, reason, ": ", cause.Note) //nolint:gosec // no browser shows it
	})
	guarded("/", func(http.ResponseWriter, *http.Request, *registry.Conversation) error { return nil })
	guarded("/rotate", func(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
		return sessions.Rotate(w, r, 10*time.Second)
	})
	guarded("/step-up", func(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
		return assert.ErrorOf(sessions.Reauthenticate(w, r, c.Identity, registry.WithMethods("otp")))
	})
	guarded("/impersonate", func(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
		return assert.ErrorOf(sessions.Impersonate(w, r, identity.Identity{UserID: "customer"}, registry.WithTimeouts(24*time.Hour, 24*time.Hour)))
	})
	return site{sessions.Wrap(mux), sessions}
}

// behindProxy asks ForwardAuth about all but a login and the browser's own requests. Like
// Caddy and Traefik, it passes on a refusal whole, and nothing of an answer that lets a request in.
func (s site) behindProxy() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/login" || r.URL.Path == httpsession.DevicePath {
			s.ServeHTTP(w, r)
			return
		}
		question := httptest.NewRequest(http.MethodGet, "/auth", nil)
		question.Header, question.RemoteAddr = r.Header.Clone(), r.RemoteAddr
		question.Header.Set("X-Forwarded-Method", r.Method)
		question.Header.Set("X-Forwarded-Uri", r.RequestURI)
		verdict := webtest.Serve(s.sessions.ForwardAuth(nil), question)
		if verdict.Code != http.StatusOK {
			maps.Copy(w.Header(), verdict.Header())
		}
		w.WriteHeader(verdict.Code)
		fmt.Fprint(w, verdict.Header().Get("Rollcall-User")) //nolint:gosec // no browser shows it
	})
}
