package registry_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// The fixture has a move from another library under a prefix of its own. It goes through
// httpsession, as the name that this gives an old session is part of a key.

const movingPrefix, revokingPrefix = "moving", "revoking"

type movingApp struct {
	convs    *registry.ConversationRegistry
	sessions *httpsession.Manager
}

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
	return movingApp{reg.Conversations, sessions}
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

func (w *writer) adoptions() {
	t, ctx, admin := w.t, w.ctx, w.server.Admin()
	app := newMovingApp(t, w.server.NewClient(t))
	adopted, _ := app.visit("adopted", "")
	c, err := app.convs.Peek(ctx, adopted)
	w.keep("adopted")(adopted, c, err)

	response, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/tied", nil)
	c, err = app.sessions.Login(response, r, fixtureUser("tied"))
	must(t, err)
	tied, err := app.sessions.Token(response, r)
	w.keep("tied")(tied, c, err)

	app.visit("evicted", "")
	must(t, errOf2(newRegistry(t, admin, registry.Config{Prefix: movingPrefix, MaxPerUser: 1}).Conversations.Create(ctx, fixtureUser("evicted"))))

	// Everyone is revoked under a third prefix, where that leaves the conversations above.
	revoking := newRegistry(t, admin, registry.Config{Prefix: revokingPrefix}).Conversations
	must(t, errOf(revoking.BeginAdoption(ctx, time.Hour)))
	must(t, errOf(revoking.EndAll(ctx)))
	between := admin.Time(ctx).Val().Add(time.Millisecond)
	w.note("between revocations", between.UnixMilli())
	testenv.Eventually(t, "a later time", func() bool { return admin.Time(ctx).Val().After(between) })
	must(t, errOf(revoking.EndUser(ctx, "revoked")))
	must(t, errOf(revoking.EndTagged(ctx, acme)))

	// All shards have the same, so only those that the test asks are kept.
	var kept []string
	for _, user := range []string{"revoked", "other"} {
		kept = append(kept, format.NewKeys(revokingPrefix, 0).Of(format.ShardOf(user), format.Revocations, "").Name)
	}
	all := append(admin.Keys(ctx, movingPrefix+":*}:revocations").Val(), admin.Keys(ctx, revokingPrefix+":*").Val()...)
	must(t, admin.Del(ctx, slices.DeleteFunc(all, func(key string) bool { return slices.Contains(kept, key) })...).Err())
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
