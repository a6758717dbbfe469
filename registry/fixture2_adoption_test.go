package registry_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// The fixture has a move from another library under a prefix of its own. It goes through
// httpsession, as the name that this gives an old session is part of a key.

const movingPrefix, revokingPrefix = "moving", "revoking"

type movingApp struct{ sessions *httpsession.Manager }

// newMovingApp takes a request's path for the user of its old session.
func newMovingApp(t *testing.T, client redis.UniversalClient) movingApp {
	reg := newRegistry(t, client, registry.Config{Prefix: movingPrefix})
	sessions, err := httpsession.NewAdopting(t.Context(), reg, httpsession.Config{}, httpsession.Adoption{
		Read: func(r *http.Request) (httpsession.OldSession, error) {
			return httpsession.OldSession{ID: "old session", UserID: r.URL.Path[1:], AuthenticatedAt: firstProof}, nil
		},
		Destroy:  func(http.ResponseWriter, *http.Request) error { return nil },
		Identity: func(_ context.Context, user string) (identity.Identity, error) { return fixtureUser(user), nil },
		MaxAge:   30 * 24 * time.Hour,
	})
	must(t, err)
	return movingApp{sessions}
}

// visit returns the token that the holder of an old session gets, or why there is none.
func (a movingApp) visit(user string, held registry.Token) (token registry.Token, ended registry.Reason) {
	r := httptest.NewRequest(http.MethodGet, "/"+user, nil)
	r.AddCookie(&http.Cookie{Name: "__Host-rollcall", Value: string(held)})
	a.sessions.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token, _ = a.sessions.Token(w, r)
		ended, _ = a.sessions.EndReason(r)
	})).ServeHTTP(httptest.NewRecorder(), r)
	return token, ended
}

func (f opened) adoptions(t *testing.T) {
	app := newMovingApp(t, f.client)
	for _, name := range []string{"adopted", "tied"} {
		if token, _ := app.visit(name, f.tokens[name]); token != f.tokens[name] {
			t.Errorf("%s is not that of its old session", name)
		}
	}
	if token, _ := app.visit("adopted", ""); token.ID() != f.tokens["adopted"].ID() {
		t.Error("the old session does not lead to its conversation")
	}
	if token, _ := app.visit("tied", ""); token != "" {
		t.Error("the old session alone opens a later login")
	}
	if token, reason := app.visit("evicted", ""); token != "" || reason != registry.ReasonEvicted {
		t.Errorf("a session whose conversation was evicted gave the reason %q", reason)
	}

	if time.Until(f.moment("written")) > time.Hour { // AuthenticatedAt takes no time that is far ahead of Go's clock
		return
	}
	adopter, err := newRegistry(t, f.client, registry.Config{Prefix: revokingPrefix}).Conversations.BeginAdoption(t.Context(), time.Hour)
	must(t, err)
	between := registry.AuthenticatedAt(f.moment("between revocations"))
	for what, err := range map[string]error{
		"everyone": errOf2(adopter.Adopt(t.Context(), "old", fixtureUser("other"), registry.AuthenticatedAt(firstProof))),
		"a user":   errOf2(adopter.Adopt(t.Context(), "old", fixtureUser("revoked"), between)),
		"a tag":    errOf2(adopter.Adopt(t.Context(), "old", fixtureUser("other"), between, registry.WithTags(acme))),
	} {
		if reason, _ := registry.EndReason(err); reason != registry.ReasonRevoked {
			t.Errorf("after the revocation of %s, an adoption gave %v", what, err)
		}
	}
	must(t, errOf2(adopter.Adopt(t.Context(), "old", fixtureUser("other"), between)))
}
