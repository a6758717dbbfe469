package moving

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestAnAdoptedUserIsKnownOnEveryKindOfInstance(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.loggedIn("alice")
		b.sees(f.old+"/put?items=tea", "")
		b.is("", f.last)
		who, cookies := b.get(f.moving+"/who", "Sec-Fetch-Mode", "no-cors", "Sec-Fetch-Dest", "image")
		if who != "alice" || slices.ContainsFunc(cookies, func(c *http.Cookie) bool { return strings.HasPrefix(c.Name, "rollcall") }) {
			f.Errorf("an image, which a cache may keep, was %q's and set %v", who, cookies)
		}
		b.sees(f.moving+"/bare/member", "passed")
		b.is("alice", f.old, f.moving2, f.old, f.moving, f.last)
		b.with("rollcall").sees(f.last+"/cart", "tea")
		f.conversations("alice", 1)

		token, _ := b.get(f.moving + "/token")
		if who, _ := f.visitor().get(f.moving+"/who", "Authorization", "Bearer "+token); who != "alice" {
			f.Errorf("the token gave %q", who)
		}
		b.is("alice", f.moving)
	})
}

func TestALogoutOnEitherKindHoldsOnBoth(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		for _, logout := range []string{f.old + "/logout", f.moving + "/logout", f.moving + "/bare/logout", f.last + "/logout"} {
			b := f.loggedIn("alice")
			b.is("alice", f.moving)
			copied := b.with("session", "rollcall")
			b.sees(logout, "")
			b.is("", f.moving2, f.old, f.last)
			copied.is("", f.last, f.old, f.moving)
			f.conversations("alice", 0)
		}
	})
}

func TestARequestUnderWayOnAnOldInstanceUndoesNoLogoutOnTheNew(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		for _, steps := range [][]string{
			{f.moving + "/member", f.moving + "/logout"},
			{f.moving + "/logout"},
			{f.moving + "/bare/logout"},
			{f.moving + "/member", f.old + "/logout", f.moving + "/member"},
		} {
			b := f.loggedIn("alice")
			b.during(func() {
				for _, step := range steps {
					b.get(step)
				}
			})
			b.is("alice", f.old) // the old library has undone it
			b.is("", f.moving2, f.old, f.moving)
			f.conversations("alice", 0)
		}
	})
}

func TestTheNewInstancesFollowALoginOnAnOldOne(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		for _, before := range [][]string{
			{f.old + "/login?user=alice", f.moving + "/who"},
			{f.old + "/login?user=alice", f.moving + "/who", f.old + "/logout"},
			{f.old + "/login?user=alice", f.moving + "/impersonate?user=carol"},
			{f.moving + "/login?user=alice"},
			{f.moving + "/login-both?user=alice"},
		} {
			for user, want := range map[string]string{"bob": "bob", "disabled": ""} {
				b := f.visitor()
				for _, step := range before {
					b.get(step)
				}
				f.conversations("alice", 1)
				b.sees(f.old+"/login?user="+user, "")
				b.is(want, f.moving2, f.old, f.last)
				f.conversations("alice", 0)
			}
		}
	})
}

func TestALoginOnANewInstanceLeavesTheOldOnesNoOtherUser(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.loggedIn("alice")
		b.during(func() {
			b.sees(f.moving+"/login?user=bob", "")
			b.is("", f.old)
		})
		b.is("bob", f.moving2, f.moving)
		b.is("", f.old)
		f.conversations("alice", 0)
	})
}

func TestALoginInBothLibrariesIsOneConversationThatEndsWithEither(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		for _, logout := range []string{f.old, f.moving} {
			b := f.loggedIn("bob")
			b.sees(f.moving+"/login-both?user=Alice", "")
			first := f.conversations("alice", 1)[0].ID
			b.is("Alice", f.old)
			b.sees(f.moving2+"/recent", "passed")
			b.with("session").is("", f.moving) // it has not earned that login
			if f.conversations("alice", 1)[0].ID != first {
				f.Error("the login was replaced")
			}
			b.sees(logout+"/logout", "")
			b.is("", f.moving, f.old)
			f.conversations("alice", 0)
		}

		b := f.loggedIn("alice")
		b.sees(f.moving+"/login-last?user=alice", "")
		b.is("", f.old)
		b.is("alice", f.moving, f.last)
	})
}

func TestFirstRequestsInParallelShareOneConversation(t *testing.T) {
	eachLibrary(t, registry.Config{MaxPerUser: 2}, func(f *fleet) {
		phone := f.visitor()
		phone.sees(f.last+"/login?user=alice", "")
		b, tabs := f.loggedIn("alice"), make([]visitor, 80)
		var wg sync.WaitGroup
		for i := range tabs {
			tabs[i] = b.with("session")
			wg.Go(func() {
				if page, _ := tabs[i].get([]string{f.moving, f.moving2}[i%2] + "/member"); page != "passed" {
					f.Errorf("request %d gave %s", i, page)
				}
			})
		}
		wg.Wait()
		f.conversations("alice", 2)
		phone.is("alice", f.last)
		first, _ := tabs[0].get(f.last + "/token")
		for _, kept := range tabs { // whichever response the browser kept
			kept.is("alice", f.last)
			kept.sees(f.last+"/token", first)
		}
	})
}

func TestARevocationReachesThoseWhoHaveNotMoved(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		unknown, earlier, moved, bob := f.loggedIn("alice"), f.visitor(), f.loggedIn("alice"), f.loggedIn("bob")
		earlier.sees(f.old+"/login?user=alice&ago=1m", "")
		moved.is("alice", f.moving)
		_, err := f.admin.EndUser(f.Context(), "alice")
		assert.OK(f.T, err)
		revoked := time.Now()
		for _, b := range []visitor{unknown, earlier, moved} {
			b.sees(f.moving+"/why", "revoked")
			b.is("", f.old, f.moving2)
		}
		bob.is("bob", f.moving)

		testenv.Eventually(f, "a later millisecond", func() bool { return time.Since(revoked) > time.Millisecond })
		earlier.sees(f.old+"/login?user=alice&ago=0s", "")
		unknown.sees(f.moving+"/login-both?user=alice", "")
		earlier.is("alice", f.moving, f.old)
		unknown.is("alice", f.moving, f.old)
	})
}

func TestAdoptionIsNoAuthentication(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		for ago, want := range map[string]string{"": "401", "2h": "401", "1m": "passed"} {
			b := f.visitor()
			b.sees(f.old+"/login?user=alice&ago="+ago, "")
			b.sees(f.moving+"/recent", want)
		}
		// After a step-up, the session alone is what a browser has if the response was lost.
		for proof, alone := range map[string]string{"/step-up": "alice", "/login?user=alice": ""} {
			b := f.loggedIn("alice")
			lost := b.copied()
			b.sees(f.moving+proof, "")
			lost.is(alone, f.moving)
			lost.sees(f.moving+"/recent", "401")
			b.sees(f.moving2+"/recent", "passed")
			b.sees(f.moving+"/rotate", "")
			lost.is("", f.moving)
			b.with("session").is("", f.moving)
			b.is("alice", f.old)
			b.sees(f.old+"/logout", "")
			b.is("", f.moving)
		}
	})
}

func TestACookieKeepsItsEnd(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		adoptedFor := func(user string) time.Duration {
			_, cookies := f.loggedIn(user).get(f.moving + "/who")
			i := slices.IndexFunc(cookies, func(c *http.Cookie) bool { return c.Name == "rollcall" })
			if i < 0 {
				f.Fatal("no cookie among ", cookies)
			}
			return time.Duration(cookies[i].MaxAge) * time.Second
		}
		near := func(what string, got, want time.Duration) {
			if got > want+time.Second || got < want-10*time.Minute {
				f.Errorf("%s lasts %v, want %v", what, got, want)
			}
		}
		near("the cookie", adoptedFor("alice"), oldLifetime)
		near("the conversation", time.Until(f.conversations("alice", 1)[0].Expires), oldLifetime)

		const left = 10 * 24 * time.Hour // as of a session that is twenty days old
		switch old := f.lib.(type) {
		case gorillaLibrary:
			old.SetMaxAge(int(left / time.Second))
		case scsLibrary:
			old.Lifetime = left
		}
		near("an older cookie", adoptedFor("bob"), left)

		if old, ok := f.lib.(scsLibrary); ok {
			old.Cookie.Persist, old.IdleTimeout = false, 0
			near("a cookie that ends with the browser", adoptedFor("carol"), 0)
			near("its conversation", f.conversations("carol", 1)[0].Lifetime(), left)
			near("its idle timeout", time.Until(f.conversations("carol", 1)[0].Expires), 30*time.Minute)
		}
	})
}

func TestAUserWhoIdledOutDuringARollbackIsAdoptedAgain(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		brief := f.startMoving(registry.Config{Prefix: "brief" + f.Name(), IdleTimeout: 50 * time.Millisecond, OpTimeout: time.Minute}, f.lib.adoption(findUser))
		b := f.visitor()
		b.sees(brief+"/login-both?user=alice", "")
		b.sees(f.old+"/put?items=tea", "")
		since := time.Now()
		testenv.Eventually(f, "the idle timeout", func() bool { return time.Since(since) > 60*time.Millisecond })
		b.sees(brief+"/cart", "tea")
		b.is("alice", brief, f.old)
	})
}

func TestAVisitorsCartMovesInAndSurvivesTheLogin(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.visitor()
		if _, cookies := b.get(f.moving + "/cart"); len(cookies) > 0 {
			f.Errorf("a visitor without a session got %v", cookies)
		}
		b.sees(f.old+"/put?items=tea", "")
		b.sees(f.moving+"/cart", "tea")
		b.sees(f.last+"/cart", "tea")
		b.sees(f.moving+"/login?user=alice", "")
		b.sees(f.moving+"/cart", "tea")
		b.sees(f.moving+"/logout", "")
		b.sees(f.moving+"/cart", "")
	})
}

func TestTroubleWithTheOldLibraryLogsNobodyOut(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		var trouble atomic.Value
		sound, a := f.lib.adoption(findUser), f.lib.adoption(findUser)
		a.Read = func(r *http.Request) (httpsession.OldSession, error) {
			s, err := sound.Read(r)
			switch trouble.Load() {
			case "read":
				err = errors.New("the store is down")
			case "large":
				s.Attributes = []registry.Change{cart.To(strings.Repeat("x", 3<<20))}
			}
			return s, err
		}
		a.Destroy = func(w http.ResponseWriter, r *http.Request) error {
			if trouble.Load() == "destroy" {
				return errors.New("the store is full")
			}
			return sound.Destroy(w, r)
		}
		flaky := f.startMoving(registry.Config{Prefix: "flaky" + f.Name(), Logger: f.log.Logger(), OpTimeout: time.Minute}, a)
		b := f.loggedIn("alice")

		trouble.Store("large")
		b.is("", flaky)
		if !f.log.Contains("cannot be adopted") || !f.log.Contains("cart") {
			f.Errorf("the log does not name the cause: %s", f.log)
		}
		trouble.Store("")
		b.is("alice", f.old, flaky)
		trouble.Store("read")
		b.sees(flaky+"/who", "503")
		trouble.Store("destroy")
		b.is("alice", flaky)
		b.sees(flaky+"/logout", "500 httpsession: destroy the old session: the store is full\n")
		trouble.Store("")
		b.is("", flaky, f.old)

		site, _ := url.Parse(f.old)
		b.browser.Client.Jar.SetCookies(site, []*http.Cookie{{Name: "session", Value: "forged"}})
		b.is("", f.moving)
		b.sees(f.moving+"/logout", "")
	})
}

func TestRequestsKeepRevocationsOnRecord(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	f := &fleet{T: t, lib: newSCS(t, server), server: server, log: new(testenv.Log)}
	a := f.lib.adoption(findUser)
	a.MaxAge = 4 * time.Second
	instance, b := f.startMoving(registry.Config{OpTimeout: time.Minute}, a), f.visitor()
	assert.OK(t, server.Admin().FlushAll(t.Context()).Err())
	testenv.Eventually(t, "a request to restore the record", func() bool {
		b.is("", instance)
		return len(server.Admin().Keys(t.Context(), "*:revocations").Val()) > 0
	})
}
