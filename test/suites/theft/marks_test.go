package theft

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

var detecting = httpsession.Config{DetectTheft: interval}

func TestP11_ATheftEndsTheConversationForBothAndNamesTheirAddresses(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		ends := make(chan registry.Ended, 1)
		listener := &expiry.Listener{Registry: w.reg, Logout: func(_ context.Context, e registry.Ended) error { ends <- e; return nil }}
		log := assert.Must(history.New(w.reg, w.redis.NewClient(w), history.Config{}))
		assert.OK(w, listener.Enrol(w.Context()), log.Enrol(w.Context()))
		defer testenv.Background(w, listener.Run)()

		owner := w.logIn(w.site(detecting), "alice")
		thief := owner.copy()
		thief.site = w.site(detecting)
		watched, cancel := w.reg.Conversations.Watch(w.Context(), assert.Must(w.reg.Conversations.PeekID(w.Context(), owner.token().ID())))
		defer cancel()
		w.browse(3*interval, "alice", owner)
		thief.isRefused(page)
		owner.isRefused(page)

		const note = "its cookies were used from " + ownerAddress + ", and another copy of them from " + thiefAddress
		owner.wants(post("/why"), "stolen: "+note)
		e := testenv.Receive(w, "the logout", ends)
		assert.Equal(w, "the logout", fmt.Sprint(e.Reason, e.Cause), fmt.Sprint(registry.ReasonStolen, registry.Cause{Note: note}))
		entry := assert.Must(log.User(w.Context(), "alice"))[0]
		assert.Equal(w, "the history", fmt.Sprint(entry.Reason, entry.Cause, entry.Devices[0].Address, entry.Devices[1].Address), fmt.Sprint(e.Reason, e.Cause, ownerAddress, thiefAddress))
		testenv.Receive(w, "the end of a stream", watched.Done())
		reason, _ := registry.EndReason(context.Cause(watched))
		assert.Equal(w, "a stream's reason", reason, registry.ReasonStolen)

		owner.wants(post("/login?user=alice"), "alice")
		w.browse(3*interval, "alice", owner)
		thief.isRefused(page)
		assert.Equal(w, "the next login", w.fate(owner.token()), "live")
	})
}

func TestP11_TwoJarsThatComeOnceAnIntervalAreCaught(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	s := w.site(detecting)
	for _, gap := range []time.Duration{interval * 32 / 100, interval * 49 / 100, interval / 2, interval * 97 / 100, interval} {
		for i := range 8 {
			before, q := i/2, []request{page, image}[i%2]
			w.rewind()
			owner := w.logIn(s, "alice")
			for range before {
				w.clock.Advance(gap)
				owner.wants(q, "alice")
			}
			thief := owner.copy()
			for range 5 * interval / gap {
				w.clock.Advance(gap)
				owner.do(q)
				thief.do(q)
			}
			assert.Equal(w, fmt.Sprintf("with a gap of %v, a copy after %d requests", gap, before), w.fate(owner.token()), "stolen")
		}
	}
}

func TestP11_ALateRequestIsSentBackAndActsOnce(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		owner := w.logIn(w.site(detecting), "alice")
		old := owner.jar
		w.browse(3*interval, "alice", owner)
		for target, want := range map[string]string{"/impersonate?a=b%20c": "/impersonate?a=b%20c", "//example.org/x": "/.//example.org/x"} {
			late := post(target).send(owner.site, ownerAddress, old)
			assert.Equal(w, "the answer", fmt.Sprint(late.Code, late.Header()["Location"], late.Header()["Cache-Control"]), "307 ["+want+"] [no-store]")
			owner.jar = owner.jar.after(late.Header(), w.clock.Now())
		}
		owner.wants(page, "alice")
		owner.wants(post("/impersonate"), "customer")
	})
}

func TestP11_AnHonestBrowserSeesNoRedirectAndCausesOneWriteAnInterval(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	w := newWorld(t, server)
	owner := w.logIn(w.site(detecting), "alice")
	version := func() (n int) {
		key := server.Admin().Keys(w.Context(), "*:c:"+string(owner.token().ID())).Val()[0]
		assert.Must(fmt.Sscanf(server.Admin().HGet(w.Context(), key, "m").Val(), "3 %d", &n))
		return n
	}
	w.browse(2*interval, "alice", owner)
	const intervals = 12
	before := version()
	for range intervals * interval / (2 * time.Second) {
		w.clock.Advance(2 * time.Second)
		assert.Equal(w, "the status", owner.once(poll).Code, http.StatusOK)
		assert.Equal(w, "it has at most three marks", len(owner.jar.without(isToken)) <= 3, true)
	}
	if writes := version() - before; writes < intervals-1 || writes > intervals {
		w.Fatalf("%d intervals had %d writes", intervals, writes)
	}
}

func TestP11_ParallelResponsesSetOneMark(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	owner := w.logIn(w.site(detecting), "alice")
	for range 8 {
		w.clock.Advance(interval)
		sent := owner.jar
		for range 200 {
			owner.jar = owner.jar.after(poll.send(owner.site, ownerAddress, sent).Header(), w.clock.Now())
		}
		assert.Equal(w, "the new cookies", len(owner.jar.without(func(c cookie) bool { return sent.value(c.name) != "" })), 1)
	}
	owner.wants(page, "alice")
}

// The answer to a long poll has a mark that is old when it arrives.
func TestP11_ABrowserThatIsKilledAfterALateMarkIsNoThief(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	owner := w.logIn(w.site(detecting), "alice")
	for range 8 {
		w.clock.Advance(interval)
		saved, slow := owner.jar, poll.send(owner.site, ownerAddress, owner.jar)
		w.clock.Advance(interval)
		owner.jar = owner.jar.after(slow.Header(), w.clock.Now())
		owner.wants(page, "alice")
		owner.wants(page, "alice")
		owner.jar = saved
		owner.wants(page, "alice")
	}
}

func TestP11_AThiefWhoChangesTheTokenIsCaught(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		owner := w.logIn(w.site(detecting), "alice")
		thief := owner.copy()
		thief.wants(post("/rotate"), "alice")
		thief.wants(page, "alice")
		w.share(owner, thief)
		assert.Equal(w, "the conversation", w.fate(thief.token()), "stolen")
	})
}

func TestP11_AMadeUpTokenEndsNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	owner := w.logIn(w.site(detecting), "alice")
	stranger := &client{w: w, site: owner.site, address: thiefAddress, jar: jar{{name: loginCookie, value: string(owner.token().ID()) + "." + strings.Repeat("A", 43)}}}
	assert.Equal(w, "the status", stranger.once(page).Code, http.StatusUnauthorized)
	owner.wants(page, "alice")
}

func TestP11_AnImpersonationSharesItsActorsMarks(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		owner := w.logIn(w.site(detecting), "admin")
		own := owner.token()
		owner.wants(post("/impersonate"), "customer")
		w.browse(3*interval, "customer", owner)
		owner.wants(post("/stop"), "admin")
		w.browse(3*interval, "admin", owner)

		owner.wants(post("/impersonate"), "customer")
		assert.Is(w, "the impersonation's token alone", assert.ErrorOf(w.reg.Conversations.Get(w.Context(), owner.token())), registry.ErrNotFound)
		w.share(owner, owner.copy())
		assert.Equal(w, "the two conversations", w.fate(own)+" "+w.fate(owner.token()), "stolen stolen")
	})
}

func TestP11_StoppingAnImpersonationOpensNoOtherUsersToken(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	thief := w.logIn(w.site(detecting), "admin")
	thief.wants(post("/impersonate"), "customer")
	victim := w.logIn(thief.site, "alice")
	thief.jar = append(thief.jar.without(func(c cookie) bool { return strings.Contains(c.name, "-actor") }), cookie{name: loginCookie + "-actor", value: string(victim.token())})
	assert.Equal(w, "whom the request ends as", thief.once(post("/stop")).Body.String(), "")
}

// A browser that restores its session cookies after a crash may take them from a file that is an hour old.
func TestP11_MarksAreSavedEvenBesideASessionCookie(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	owner := w.logIn(w.site(detecting), "alice")
	end := assert.Must(w.reg.Conversations.PeekID(w.Context(), owner.token().ID())).Created.Add(forever)
	owner.wants(post("/impersonate"), "customer")
	ofSession := owner.jar.without(func(c cookie) bool { return !c.until.IsZero() })
	w.browse(time.Hour, "customer", owner)
	owner.jar = slices.Concat(ofSession, owner.jar.without(func(c cookie) bool { return c.until.Before(end) }))
	owner.wants(page, "customer")
	owner.do(post("/logout"))
	assert.Equal(w, "the cookies after a logout", owner.jar.header(), "")
}

func TestWithoutMarksAnAppKeepsACookieThatIsNamedLikeAProof(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	owner := &client{w: w, site: w.site(httpsession.Config{}), address: ownerAddress, jar: jar{{name: proofCookie, value: "tablet"}}}
	owner.wants(post("/login?user=alice"), "alice")
	owner.do(post("/logout"))
	assert.Equal(w, "the cookies", owner.jar.header(), proofCookie+"=tablet")
}

func TestP11_ALoginDeletesTheMarksOfTheLast(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	owner := w.logIn(w.site(detecting), "alice")
	w.browse(3*interval, "alice", owner)
	first := owner.token()
	owner.wants(post("/login?user=bob"), "bob")
	assert.Equal(w, "marks", len(owner.jar.without(isToken)), 1)
	assert.Equal(w, "the first login", w.fate(first), "replaced")
}

func TestP11_EitherAnswerToARepeatedLoginWorks(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		on, off := w.site(detecting), w.site(httpsession.Config{})
		for i, sites := range [][2]site{{on, on}, {on, off}, {off, on}} {
			login := post("/login?user=alice", "Idempotency-Key", fmt.Sprint("form ", i))
			a, b := login.send(sites[0], ownerAddress, nil), login.send(sites[1], ownerAddress, nil)
			for _, responses := range [][]*httptest.ResponseRecorder{{a}, {b}, {a, b}, {b, a}} {
				owner := &client{w: w, site: on, address: ownerAddress}
				for _, response := range responses {
					owner.jar = owner.jar.after(response.Header(), w.clock.Now())
				}
				assert.Equal(w, "the status", owner.once(page).Code, http.StatusOK)
			}
		}
	})
}

func TestP11_SwitchingMarksOnOrOffLogsNobodyOut(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		on, off := w.site(detecting), w.site(httpsession.Config{})
		owner := w.logIn(off, "alice")
		early := owner.copy()
		for _, owner.site = range []http.Handler{on, off, on, off} {
			w.browse(3*interval, "alice", owner)
		}
		for i := range 30 { // as during a deployment
			owner.site = []http.Handler{on, off}[i%2]
			w.browse(time.Minute, "alice", owner)
		}
		early.isRefused(page)
		early.site = on
		early.isRefused(page)
		assert.Equal(w, "the conversation", w.fate(owner.token()), "stolen")
	})
}

func TestP11_AProxyRedirectsOnlyRequestsThatCanFollow(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	cfg := detecting
	cfg.CrossOrigin = http.NewCrossOriginProtection()
	assert.OK(w, cfg.CrossOrigin.AddTrustedOrigin("https://www.example.com"))
	owner := w.logIn(w.site(cfg).behindProxy(), "alice")
	requests := map[string]request{
		"page": page, "poll": poll, "image": image, "RPC": post("/save", "Content-Type", "application/proto"),
		"upload": post("/save", "Content-Type", "multipart/form-data"), "socket": poll.with("Upgrade", "websocket"),
		"worker": poll.with("Service-Worker", "script"), "CORS": poll.with("Origin", "https://www.example.com", "Sec-Fetch-Site", "same-site"),
		"untrusted": poll.with("Origin", "https://blog.example.com", "Sec-Fetch-Site", "same-site"),
	}
	for _, want := range []string{"", "CORS page poll", "CORS RPC image page poll"} {
		var redirected []string
		for name, q := range requests {
			if status := q.send(owner.site, ownerAddress, owner.jar).Code; status != http.StatusOK {
				assert.Equal(w, name, status, http.StatusTemporaryRedirect)
				redirected = append(redirected, name)
			}
		}
		slices.Sort(redirected)
		assert.Equal(w, "the requests that are redirected", strings.Join(redirected, " "), want)
		w.clock.Advance(interval * 2 / 5)
	}
}

func TestP11_TheHandlerKeepsItsBodyWhenAMarkWins(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	cfg := detecting
	cfg.Device = func(r *http.Request) registry.Device { return registry.Device{Name: r.PostFormValue("device")} }
	s := w.site(cfg)
	owner, echo := w.logIn(s, "alice"), s.sessions.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { assert.Must(io.Copy(w, r.Body)) }))
	for range 6 {
		w.clock.Advance(interval)
		r := webtest.Jar{}.Form("/", "note=milk")
		r.Header.Set("Cookie", owner.jar.header())
		answer := webtest.Serve(echo, r)
		owner.jar = owner.jar.after(answer.Header(), w.clock.Now())
		assert.Equal(w, "the body", answer.Body.String(), "note=milk")
	}
}

func TestP11_JunkInTheCookiesIsHarmless(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	owner := w.logInWithDevice(w.site(binding), "alice")
	for i, junk := range []string{"", ".", "......", "a.zzzzzzzzz.b", strings.Repeat("x", 5000), "\xff\x00", owner.jar.without(isToken)[0].value + "x"} {
		for _, name := range []string{"-mark.", `-mark.a"b(c)de`, fmt.Sprintf("-mark.%08d", i)} {
			for range 20 {
				owner.jar = append(jar{{name: loginCookie + name, value: junk}}, owner.jar...)
			}
		}
		owner.jar = append(owner.jar.without(isProbe).without(isProof), cookie{name: loginCookie + "-probe", value: junk}, cookie{name: proofCookie, value: junk})
		w.browse(interval, "alice", owner)
	}
	w.share(owner, owner.copy())
	assert.Equal(w, "the conversation", w.fate(owner.token()), "stolen")
}
