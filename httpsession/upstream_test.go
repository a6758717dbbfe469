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
	w := serve(must(a.WrapUpstream(u))(a.RequireLogin(sayWho)), jar{}.request(path))
	equal(a.t, "cookies", len(cookiesOf(w)), 0)
	return fmt.Sprint(w.Code, " ", strings.TrimSpace(w.Body.String()))
}

func TestTheFilterCreatesOneConversationForParallelRequests(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		u := container("ALICE")
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() { equal(t, "first requests", a.through(u, "/"), "200 alice") })
		}
		wg.Wait()
		list := must(a.other.List(t.Context(), "alice"))
		equal(t, "conversations", len(list), 1)
		equal(t, "under the session id", must(a.other.PeekKey(t.Context(), sessionID)).ID, list[0].ID)

		u.Identity = func(context.Context, string) (identity.Identity, error) {
			t.Error("the directory was asked again")
			return alice, nil
		}
		equal(t, "later", a.through(u, "/"), "200 alice")
		equal(t, "the session id as a token", a.who(jar{userCookie: sessionID}), "nobody")
	})
}

func TestTheFilterReplacesAnotherUsersConversation(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		a.through(container("alice"), "/")
		check(cart.Set(t.Context(), must(a.other.PeekKey(t.Context(), sessionID)), "tea"))
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() { equal(t, "response", a.through(container("bob"), "/"), "200 bob") })
		}
		wg.Wait()
		equal(t, "bob's conversations", len(must(a.other.List(t.Context(), "bob"))), 1)
		equal(t, "bob's cart", cartOf(must(a.other.PeekKey(t.Context(), sessionID))), "")
		equal(t, "alice's conversations", len(must(a.other.List(t.Context(), "alice"))), 0)
	})
}

func TestTheFilterDoesNotRebuildARevokedConversation(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		u := container("alice")
		a.through(u, "/")
		must(a.other.EndUser(t.Context(), "alice"))
		equal(t, "revoked", a.through(u, "/"), "401 Unauthorized")
		u.Ended = func(w http.ResponseWriter, _ *http.Request, reason registry.Reason) {
			http.Error(w, string(reason), http.StatusGone)
		}
		equal(t, "the app's answer", a.through(u, "/"), "410 revoked")
		equal(t, "conversations", len(must(a.other.List(t.Context(), "alice"))), 0)

		must(a.other.Register(t.Context(), sessionID, alice))
		equal(t, "registered on purpose", a.through(u, "/"), "200 alice")
		serve(must(a.WrapUpstream(u))(http.HandlerFunc(a.logOut)), jar{}.request("/"))
		equal(t, "logged out", a.through(u, "/"), "410 logout")
	})
}

func TestARevocationDuringTheFirstRequestHolds(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		slow := container("alice")
		slow.Identity = func(ctx context.Context, _ string) (identity.Identity, error) {
			a.through(container("alice"), "/")
			must(a.other.EndUser(ctx, "alice"))
			return alice, nil
		}
		equal(t, "response", a.through(slow, "/"), "401 Unauthorized")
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
	equal(t, "a recent login", a.through(at(time.Now()), "/"), "200 alice")
	equal(t, "which has grown old", a.through(old, "/"), "200 alice")
	must(a.other.EndUser(t.Context(), "alice"))
	server.Advance(23 * time.Hour)
	equal(t, "within the retention", a.through(container("alice"), "/"), "401 Unauthorized")
	server.Advance(100 * time.Hour)
	equal(t, "after it", a.through(old, "/"), "401 Unauthorized")
	equal(t, "a new login", a.through(at(time.Now()), "/"), "200 alice")
}

func TestAfterADeadlineAPageRebuildsAndAPollDoesNot(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{NoRenew: func(r *http.Request) bool { return r.URL.Path == "/poll" }})
	u := container("alice")
	a.through(u, "/")
	server.Advance(20 * time.Minute)
	equal(t, "poll", a.through(u, "/poll"), "200 alice")
	server.Advance(20 * time.Minute)
	equal(t, "poll after the deadline", a.through(u, "/poll"), "401 Unauthorized")
	equal(t, "page", a.through(u, "/"), "200 alice")
}

func TestTheFilterRefusesWhomTheDirectoryDoes(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	for err, want := range map[error]string{
		identity.ErrDisabled: "403 Forbidden", identity.ErrUnknownUser: "403 Forbidden", identity.ErrUnavailable: "503 Service Unavailable",
	} {
		u := container("alice")
		u.Identity = func(context.Context, string) (identity.Identity, error) { return alice, err }
		equal(t, err.Error(), a.through(u, "/"), want)
	}
	u := container("alice")
	u.Login = func(*http.Request) (httpsession.UpstreamLogin, bool) {
		return httpsession.UpstreamLogin{UserID: "alice"}, true
	}
	equal(t, "no session id", a.through(u, "/"), "503 Service Unavailable")
	equal(t, "logged", a.log.Contains("empty SessionID"), true)
	equal(t, "conversations", len(must(a.other.List(t.Context(), "alice"))), 0)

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
		filter := must(a.WrapUpstream(container(user)))
		equal(t, "alone", serve(filter(sayWho), j.request("/")).Body.String(), want)
		equal(t, "inside Wrap", serve(a.Wrap(filter(sayWho)), j.request("/")).Body.String(), want)
		equal(t, "around Wrap", serve(filter(a.Wrap(sayWho)), j.request("/")).Body.String(), want)
	}
}
