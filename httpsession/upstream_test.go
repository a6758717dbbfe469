package httpsession_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const sessionID = "JSESSIONID-1"

// container has authenticated user under sessionID. Its directory ignores case.
func container(user string) httpsession.Upstream {
	return httpsession.Upstream{
		Login: func(*http.Request) (httpsession.UpstreamLogin, bool) {
			return httpsession.UpstreamLogin{SessionID: sessionID, UserID: user}, user != ""
		},
		Identity: func(_ context.Context, name string) (identity.Identity, error) {
			return identity.Identity{UserID: strings.ToLower(name)}, nil
		},
	}
}

// through returns the status and the user of a request that passes u's filter.
func (a *app) through(u httpsession.Upstream, path string) string {
	w := webtest.Serve(assert.Must(a.WrapUpstream(u))(a.RequireLogin(sayWho)), webtest.Jar{}.Request(path))
	assert.Equal(a.t, "cookies", len(webtest.Cookies(w)), 0)
	return fmt.Sprint(w.Code, " ", strings.TrimSpace(w.Body.String()))
}

func TestTheFilterCreatesOneConversationForParallelRequests(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		u := container("ALICE")
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() { assert.Equal(t, "first requests", a.through(u, "/"), "200 alice") })
		}
		wg.Wait()
		list := assert.Must(a.other.List(t.Context(), "alice"))
		assert.Equal(t, "conversations", len(list), 1)
		assert.Equal(t, "under the session id", assert.Must(a.other.PeekKey(t.Context(), sessionID)).ID, list[0].ID)

		u.Identity = func(context.Context, string) (identity.Identity, error) {
			t.Error("the directory was asked again")
			return alice, nil
		}
		assert.Equal(t, "later", a.through(u, "/"), "200 alice")
		assert.Equal(t, "the session id as a token", a.who(webtest.Jar{userCookie: sessionID}), "nobody")
	})
}

func TestTheFilterReplacesAnotherUsersConversation(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		a.through(container("alice"), "/")
		assert.Check(cart.Set(t.Context(), assert.Must(a.other.PeekKey(t.Context(), sessionID)), "tea"))
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() { assert.Equal(t, "response", a.through(container("bob"), "/"), "200 bob") })
		}
		wg.Wait()
		assert.Equal(t, "bob's conversations", len(assert.Must(a.other.List(t.Context(), "bob"))), 1)
		assert.Equal(t, "bob's cart", cartOf(assert.Must(a.other.PeekKey(t.Context(), sessionID))), "")
		assert.Equal(t, "alice's conversations", len(assert.Must(a.other.List(t.Context(), "alice"))), 0)
	})
}

func TestTheFilterDoesNotRebuildARevokedConversation(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		u := container("alice")
		a.through(u, "/")
		assert.Must(a.other.EndUser(t.Context(), "alice"))
		assert.Equal(t, "revoked", a.through(u, "/"), "401 Unauthorized")
		u.Ended = func(w http.ResponseWriter, _ *http.Request, reason registry.Reason) {
			http.Error(w, string(reason), http.StatusGone)
		}
		assert.Equal(t, "the app's answer", a.through(u, "/"), "410 revoked")
		assert.Equal(t, "conversations", len(assert.Must(a.other.List(t.Context(), "alice"))), 0)

		assert.Must(a.other.Register(t.Context(), sessionID, alice))
		assert.Equal(t, "registered on purpose", a.through(u, "/"), "200 alice")
		webtest.Serve(assert.Must(a.WrapUpstream(u))(http.HandlerFunc(a.logOut)), webtest.Jar{}.Request("/"))
		assert.Equal(t, "logged out", a.through(u, "/"), "410 logout")
	})
}

func TestARevocationDuringTheFirstRequestHolds(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		slow := container("alice")
		slow.Identity = func(ctx context.Context, _ string) (identity.Identity, error) {
			a.through(container("alice"), "/")
			assert.Must(a.other.EndUser(ctx, "alice"))
			return alice, nil
		}
		assert.Equal(t, "response", a.through(slow, "/"), "401 Unauthorized")
	})
}

func TestARevocationOutlastsTheIdleTimeoutAndWithALoginTimeEverything(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{})
	at := func(when time.Time) httpsession.Upstream {
		u := container("alice")
		u.Login = func(*http.Request) (httpsession.UpstreamLogin, bool) {
			return httpsession.UpstreamLogin{SessionID: sessionID, UserID: "alice", At: when}, true
		}
		return u
	}
	old := at(time.Now().Add(-time.Hour))
	assert.Equal(t, "a recent login", a.through(at(time.Now()), "/"), "200 alice")
	assert.Equal(t, "which has grown old", a.through(old, "/"), "200 alice")
	assert.Must(a.other.EndUser(t.Context(), "alice"))
	server.Advance(23 * time.Hour)
	assert.Equal(t, "within the retention", a.through(container("alice"), "/"), "401 Unauthorized")
	server.Advance(100 * time.Hour)
	assert.Equal(t, "after it", a.through(old, "/"), "401 Unauthorized")
	assert.Equal(t, "a new login", a.through(at(time.Now()), "/"), "200 alice")
}

func TestAfterADeadlineAPageRebuildsAndAPollDoesNot(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{NoRenew: func(r *http.Request) bool { return r.URL.Path == "/poll" }})
	u := container("alice")
	a.through(u, "/")
	server.Advance(20 * time.Minute)
	assert.Equal(t, "poll", a.through(u, "/poll"), "200 alice")
	server.Advance(20 * time.Minute)
	assert.Equal(t, "poll after the deadline", a.through(u, "/poll"), "401 Unauthorized")
	assert.Equal(t, "page", a.through(u, "/"), "200 alice")
}

func TestTheFilterRefusesWhomTheDirectoryDoes(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	for err, want := range map[error]string{
		identity.ErrDisabled: "403 Forbidden", identity.ErrUnknownUser: "403 Forbidden", identity.ErrUnavailable: "503 Service Unavailable",
	} {
		u := container("alice")
		u.Identity = func(context.Context, string) (identity.Identity, error) { return alice, err }
		assert.Equal(t, err.Error(), a.through(u, "/"), want)
	}
	u := container("alice")
	u.Login = func(*http.Request) (httpsession.UpstreamLogin, bool) {
		return httpsession.UpstreamLogin{UserID: "alice"}, true
	}
	assert.Equal(t, "no session id", a.through(u, "/"), "503 Service Unavailable")
	assert.Equal(t, "logged", a.log.Contains("empty SessionID"), true)
	assert.Equal(t, "conversations", len(assert.Must(a.other.List(t.Context(), "alice"))), 0)

	for _, bad := range []httpsession.Upstream{{Login: u.Login}, {Identity: u.Identity}, {Login: u.Login, Identity: u.Identity, MaxAge: -1}} {
		if _, err := a.WrapUpstream(bad); err == nil {
			t.Error("WrapUpstream took an Upstream that cannot work")
		}
	}
}

func TestTheUpstreamUserComesBeforeTheCookie(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	j, _ := a.browser(bob)
	for user, want := range map[string]string{"alice": "alice", "": "bob"} {
		filter := assert.Must(a.WrapUpstream(container(user)))
		assert.Equal(t, "alone", webtest.Serve(filter(sayWho), j.Request("/")).Body.String(), want)
		assert.Equal(t, "inside Wrap", webtest.Serve(a.Wrap(filter(sayWho)), j.Request("/")).Body.String(), want)
		assert.Equal(t, "around Wrap", webtest.Serve(filter(a.Wrap(sayWho)), j.Request("/")).Body.String(), want)
	}
}
