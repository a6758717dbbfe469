package moving

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/alexedwards/scs/v2"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

func wrapBoth(ctx context.Context, reg *registry.Registry, old *scs.SessionManager, routes func(*httpsession.Manager) http.Handler) (http.Handler, error) {
	sessions, err := httpsession.NewAdopting(ctx, reg, httpsession.Config{}, fromSCS(old, findUser))
	if err != nil {
		return nil, err
	}
	return old.LoadAndSave(sessions.Wrap(routes(sessions))), nil
}

func loginToBoth(w http.ResponseWriter, r *http.Request, old *scs.SessionManager, sessions *httpsession.Manager, who identity.Identity) error {
	if err := old.RenewToken(r.Context()); err != nil {
		return err
	}
	old.Put(r.Context(), "user", who.UserID)
	old.Put(r.Context(), "loggedInAt", time.Now().UnixMilli())
	_, err := sessions.Remember(w, r, who, old.Lifetime, registry.WithTimeouts(old.IdleTimeout, 0))
	return err
}

func loginToRollcall(w http.ResponseWriter, r *http.Request, adoption httpsession.Adoption, sessions *httpsession.Manager, who identity.Identity) error {
	if err := adoption.Destroy(w, r); err != nil {
		return err
	}
	_, err := sessions.Remember(w, r, who, 30*24*time.Hour)
	return err
}

func TestThePagesSetUpLogsInToBothLibraries(t *testing.T) {
	reg, _ := registrytest.New(t, registry.Config{OpTimeout: time.Minute})
	old := scs.New()
	app, err := wrapBoth(t.Context(), reg, old, func(sessions *httpsession.Manager) http.Handler {
		mux := http.NewServeMux()
		mux.Handle("/login", route(func(w http.ResponseWriter, r *http.Request) error {
			return loginToBoth(w, r, old, sessions, identity.Identity{UserID: "alice"})
		}))
		mux.Handle("/", sessions.RequireRecentLogin(time.Hour)(route(func(w http.ResponseWriter, r *http.Request) error {
			return say(w, old.GetString(r.Context(), "user"), nil)
		})))
		return mux
	})
	assert.OK(t, err)
	login, page, r := httptest.NewRecorder(), httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
	app.ServeHTTP(login, httptest.NewRequest(http.MethodPost, "/login", nil))
	for _, c := range login.Result().Cookies() {
		r.AddCookie(c)
		if c.MaxAge <= 0 { // the other one alone would be no login
			t.Errorf("the cookie %s ends with the browser", c.Name)
		}
	}
	app.ServeHTTP(page, r)
	if page.Body.String() != "alice" || len(page.Result().Cookies()) > 0 {
		t.Errorf("got %q, and the cookies %v", page.Body, page.Result().Cookies())
	}
}
