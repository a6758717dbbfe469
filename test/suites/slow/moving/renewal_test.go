package moving

import (
	"errors"
	"net/http"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// arrivals are the ways in which a browser of alice's comes by a conversation that is tied to its session.
func (f *fleet) arrivals() [][]string {
	return [][]string{
		{f.old + "/login?user=alice&ago=1m", f.moving + "/who"},
		{f.old + "/login?user=alice", f.moving + "/who"},
		{f.moving + "/login-both?user=alice&ago=0s"},
		{f.moving + "/login-both?user=alice&ago=-20s"}, // the app's clock is ahead
	}
}

func (f *fleet) after(steps []string) visitor {
	b := f.visitor()
	for _, step := range steps {
		b.get(step)
	}
	return b
}

func TestASignedOutDeviceStaysOutUnderANewSessionID(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		for i, steps := range f.arrivals() {
			for _, renewedBefore := range []bool{false, true} {
				b := f.after(steps)
				if renewedBefore {
					b.sees(f.old+"/renew", "")
					b.is("alice", f.moving)
				}
				assert.OK(f.T, f.admin.EndOwned(f.Context(), "alice", f.conversations("alice", 1)[0].ID))
				b.sees(f.old+"/renew", "")
				if timed := i != 1; timed { // it stays out even if it deletes Rollcall's cookies
					b = b.with("session")
				}
				b.sees(f.moving+"/why", "revoked")
				b.is("", f.moving2, f.old, f.last)
				f.conversations("alice", 0)

				b.get(steps[0])
				b.is("alice", f.moving)
				b.sees(f.moving+"/logout", "")
			}
		}
	})
}

// Each arrival has a fleet of its own, as an instance would put back a revocation that a test took out of Redis.
func TestAChangeOfPasswordKeepsThisDeviceAndNoOther(t *testing.T) {
	t.Parallel()
	for i := range new(fleet).arrivals() {
		t.Run(strconv.Itoa(i), func(t *testing.T) { changePassword(t, i) })
	}
}

func changePassword(t *testing.T, arrival int) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.after(f.arrivals()[arrival])
		id := f.conversations("alice", 1)[0].ID
		b.sees(f.moving+"/put?items=tea", "")
		b.sees(f.moving+"/step-up", "")
		b.sees(f.moving+"/recent", "passed")
		before, _ := b.get(f.moving + "/token")
		moved, unmoved := f.loggedInAgo("alice", "2m"), f.loggedInAgo("alice", "3m")
		moved.is("alice", f.moving)

		b.sees(f.moving+"/password", "")
		b.is("alice", f.moving2, f.old, f.moving, f.last)
		b.sees(f.moving+"/cart", "tea")
		b.sees(f.moving+"/recent", "passed")
		for _, other := range []visitor{moved, unmoved} {
			other.sees(f.old+"/renew", "")
			other.is("", f.moving, f.old)
		}
		assert.Equal(f.T, "the conversation", f.conversations("alice", 1)[0].ID, id)
		_, err := f.admin.Rotate(f.Context(), registry.Token(before), time.Second)
		assert.Is(f.T, "the token that a copy of the old cookie may have got", err, registry.ErrRotated)

		b.sees(f.old+"/logout", "")
		b.is("", f.moving)
	})
}

func TestAChangeOfPasswordThatStoresANewTimeKeepsThisDevice(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.loggedInAgo("alice", "1m")
		b.is("alice", f.moving)
		b.sees(f.moving+"/password?user=alice&ago=0s", "")
		f.together(8, func(i int) {
			if who, _ := b.copied().get([]string{f.moving, f.moving2}[i%2] + "/who"); who != "alice" {
				f.Errorf("request %d was served as %q", i, who)
			}
		})
		b.is("alice", f.moving, f.old, f.last)
		f.conversations("alice", 1)
	})
}

func TestALaterLoginOfTheSameUserGetsNothingOfTheEarlier(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.loggedInAgo("alice", "1m")
		b.sees(f.moving+"/put?items=tea", "")
		earlier := b.copied()
		b.sees(f.old+"/logout", "")
		b.sees(f.old+"/login?user=alice&ago=0s", "")
		b.sees(f.moving+"/cart", "")
		b.is("alice", f.last)
		earlier.is("", f.last)
	})
}

func TestTwoLoginsOfTheSameMomentAreTwoConversations(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		at := time.Now().UnixMilli()
		login := f.serve(f.lib.wrap(route(func(w http.ResponseWriter, r *http.Request) error { return f.lib.login(w, r, "alice", at) })))
		one, other := f.after([]string{login, f.moving + "/who"}), f.after([]string{login, f.moving + "/who"})
		f.conversations("alice", 2)
		other.sees(f.moving+"/logout", "")
		one.sees(f.old+"/renew", "")
		one.is("alice", f.moving, f.moving2, f.old)
	})
}

func TestARequestThatStillHasThePreviousIDLogsNobodyOut(t *testing.T) {
	eachKnownCookie(t, func(f *fleet) {
		for _, steps := range f.arrivals() {
			b := f.after(steps)
			b.sees(f.moving+"/put?items=tea", "")
			underWay := b.copied()
			b.sees(f.old+"/renew", "")
			underWay.is("", f.old, f.moving, f.moving2)
			b.sees(f.moving+"/cart", "tea")
			underWay.is("", f.moving)
			b.is("alice", f.moving2, f.old, f.last)
			b.sees(f.moving+"/logout", "")
		}
	})
}

func TestASessionThatWasDestroyedBehindItsBrowsersBackEndsItsConversation(t *testing.T) {
	eachKnownCookie(t, func(f *fleet) {
		b := f.loggedIn("alice")
		b.is("alice", f.moving)
		b.copied().sees(f.old+"/logout", "")
		b.is("", f.moving)

		const missed = registry.Attr[int64]("httpsession.old-missed")
		_, err := missed.Update(f.Context(), f.conversations("alice", 1)[0], func(since int64) (int64, error) {
			if since == 0 {
				return 0, errors.New("the request has left no note")
			}
			return since - time.Minute.Milliseconds(), nil
		})
		assert.OK(f.T, err)
		b.is("", f.moving, f.last)
	})
}

func TestALinkFromAnotherSiteThatLacksTheOldCookieLogsNobodyOut(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.loggedIn("alice")
		b.is("alice", f.moving)
		who, _ := b.with("rollcall").get(f.moving+"/who", "Sec-Fetch-Site", "cross-site")
		assert.Equal(f.T, "the user of that request", who, "")
		b.is("alice", f.moving, f.old)
	})
}

func TestAConversationAndItsCookieFollowTheEndOfTheirSession(t *testing.T) {
	eachLibrary(t, registry.Config{CacheBytes: 1 << 20}, func(f *fleet) {
		setLifetime := func(d time.Duration) {
			switch old := f.lib.(type) {
			case gorillaLibrary:
				old.SetMaxAge(int(d / time.Second))
			case scsLibrary:
				old.Lifetime = d
			}
		}
		setLifetime(time.Hour) // as of a session that is near its end
		b := f.loggedInAgo("alice", "1m")
		b.is("alice", slices.Repeat([]string{f.moving, f.moving2}, 6)...)
		id := f.conversations("alice", 1)[0].ID

		setLifetime(oldLifetime)
		if _, isSCS := f.lib.(scsLibrary); isSCS {
			b.sees(f.old+"/renew", "")
		} else {
			b.sees(f.old+"/put?items=tea", "")
		}
		_, cookies := b.get(f.moving + "/who")
		i := slices.IndexFunc(cookies, func(c *http.Cookie) bool { return c.Name == "rollcall" })
		if i < 0 || time.Duration(cookies[i].MaxAge)*time.Second < oldLifetime-time.Hour {
			f.Errorf("the cookie does not last as long as the session: %v", cookies)
		}
		if c := f.conversations("alice", 1)[0]; c.ID != id || time.Until(c.Expires) < oldLifetime-time.Hour {
			f.Errorf("conversation %s lasts until %v; it was %s", c.ID, c.Expires, id)
		}
		b.is("alice", f.moving2)
		if _, cookies := b.get(f.moving2 + "/who"); slices.ContainsFunc(cookies, func(c *http.Cookie) bool { return c.Name == "rollcall" }) {
			f.Errorf("a later request set %v", cookies)
		}
		f.outlast(oldLifetime-time.Hour, ":*:[ck]:*")
	})
}

// outlast checks that Rollcall has keys with a pattern, and that all last for a time.
func (f *fleet) outlast(d time.Duration, pattern string) {
	f.Helper()
	keys := f.server.Admin().Keys(f.Context(), f.prefix+pattern).Val()
	for _, key := range keys {
		if ttl := f.server.Admin().PTTL(f.Context(), key).Val(); ttl < d {
			f.Fatalf("%s lasts %v, want %v", key, ttl, d)
		}
	}
	if len(keys) == 0 {
		f.Fatal("there is no key like ", pattern)
	}
}

func TestASignedOutDeviceStaysOutForAsLongAsItsOwnMaxAge(t *testing.T) {
	remembering := func(open opener) opener {
		return func(t *testing.T, server *redistest.Server) library {
			l := open(t, server).(gorillaLibrary)
			l.Options.MaxAge, l.ownMaxAge = 1, oldLifetime
			return l
		}
	}
	libraries := map[string]opener{"gorilla": remembering(newGorilla), "released-gorilla": remembering(newReleasedGorilla)}
	among(t, libraries, registry.Config{Retention: time.Second}, func(f *fleet) {
		adopted, tied := f.after([]string{f.old + "/login?user=alice&ago=1m", f.moving + "/who"}), f.after([]string{f.moving2 + "/login-both?user=alice&ago=0s"})
		unmoved := f.loggedInAgo("bob", "1m")
		for _, c := range f.conversations("alice", 2) {
			assert.OK(f.T, f.admin.EndOwned(f.Context(), "alice", c.ID))
		}
		assert.OK(f.T, assert.ErrorOf(f.admin.EndUser(f.Context(), "bob")))
		since := time.Now()
		testenv.Eventually(f, "twice the store's MaxAge", func() bool { return time.Since(since) > 2100*time.Millisecond })
		for _, b := range []visitor{adopted, tied, unmoved} {
			b.is("", f.moving, f.old)
		}
	})
}

func TestAnEndInThePastIsAnError(t *testing.T) {
	prefixed := func(t *testing.T, server *redistest.Server) library {
		l := newReleasedGorilla(t, server).(gorillaLibrary)
		l.SetKeyPrefix("shop:")
		return l
	}
	among(t, map[string]opener{"prefixed": prefixed}, registry.Config{}, func(f *fleet) {
		b := f.loggedIn("alice")
		b.sees(f.moving+"/who", "503")
		if !f.log.Contains("in the past") {
			f.Errorf("the log does not name the cause: %s", f.log)
		}
		f.conversations("alice", 0)
		b.is("alice", f.old)
	})
}
