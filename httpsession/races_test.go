package httpsession_test

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// together sends j's cookies to all the handlers at once, and gives j the responses' in their order.
func (a *app) together(j webtest.Jar, handlers ...http.HandlerFunc) []*httptest.ResponseRecorder {
	responses := make([]*httptest.ResponseRecorder, len(handlers))
	var wg sync.WaitGroup
	for i, h := range handlers {
		wg.Go(func() { responses[i] = a.dropped(j, h) })
	}
	wg.Wait()
	for _, w := range responses {
		j.Receive(w)
	}
	return responses
}

func (a *app) givingACode(w http.ResponseWriter, r *http.Request) {
	if _, err := a.Reauthenticate(w, r, alice, registry.WithMethods("otp")); err != nil {
		a.t.Errorf("Reauthenticate: %v", err)
	}
}

func (a *app) cartSeenBy(j webtest.Jar) (items string) {
	a.do(j, func(w http.ResponseWriter, r *http.Request) { items = cartOf(assert.Must(a.Start(w, r))) })
	return items
}

func (a *app) rotating(grace time.Duration) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { assert.Check(a.Rotate(w, r, grace)) }
}

func TestALogoutThatRacesAChangeEndsTheConversation(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		for range 10 {
			for _, change := range []http.HandlerFunc{
				func(w http.ResponseWriter, r *http.Request) { _, _ = a.Reauthenticate(w, r, alice) },
				func(w http.ResponseWriter, r *http.Request) { _, _ = a.SetIdentity(w, r, alice) },
				func(w http.ResponseWriter, r *http.Request) { _ = a.Rotate(w, r, 0) },
			} {
				j, _ := a.browser(alice)
				a.together(j, a.logOut, change)
				assert.Equal(t, "afterwards", fmt.Sprint(a.who(j), a.conversations("alice")), "nobody0")
			}
		}
	})
}

func TestTheOwnersLogoutEndsWhatAThiefHasRotated(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{Bearer: true}, func(t *testing.T, a *app) {
		for _, byBearer := range []bool{false, true} {
			owner, c := a.browser(alice)
			thief := maps.Clone(owner)
			for range 70 { // more than a conversation lists
				a.do(thief, a.rotating(0))
			}
			a.do(webtest.Jar{userCookie: string(c.ID) + "." + strings.Repeat("A", 43)}, a.logOut)
			assert.Equal(t, "after a logout with only the ID", a.who(thief), "alice")
			if byBearer {
				a.serve(with(webtest.Jar{}.Request("/"), "Authorization", "Bearer "+owner[userCookie]), a.logOut)
			} else {
				a.do(owner, a.logOut)
				assert.Equal(t, "the owner's cookies", names(owner), "")
			}
			assert.Equal(t, "the thief", a.who(thief), "nobody")
		}
	})
}

func TestAStepUpCountsWhateverItRaces(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		stepped := a.RequireMethod("otp", time.Minute)
		for range 10 {
			j, _ := a.browser(alice)
			a.together(j, a.givingACode, a.rotating(time.Minute))
			assert.Equal(t, "beside a rotation", a.passes(stepped, j), true)
		}

		j, _ := a.browser(alice)
		before := maps.Clone(j)
		a.do(j, a.rotating(time.Minute))
		late := a.dropped(before, a.givingACode)
		a.do(j, sayWho)
		j.Receive(late)
		assert.Equal(t, "after a rotation that has been used", a.passes(stepped, j), true)

		j, _ = a.browser(alice)
		fifty := make([]http.HandlerFunc, 50)
		for i := range fifty {
			fifty[i] = a.givingACode
		}
		for _, w := range a.together(j, fifty...) {
			alone := webtest.Jar{}
			alone.Receive(w)
			assert.Equal(t, "any one of fifty", a.passes(stepped, alone), true)
		}
		a.do(j, sayWho)
		a.do(j, sayWho)
		assert.Equal(t, "all of them", fmt.Sprint(a.passes(stepped, j), " ", strings.Count(names(j), "spare")), "true 1")
	})
}

func TestALateResponseTakesNoLoginAway(t *testing.T) {
	switching := func(a *app) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) { assert.Must(a.SetIdentity(w, r, alice)) }
	}
	for name, late := range map[string]func(*app) http.HandlerFunc{
		"a switch": switching,
		"a logout": func(a *app) http.HandlerFunc { return a.logOut },
		"a login":  func(a *app) http.HandlerFunc { return a.loggingIn(bob) },
	} {
		a, server := onMiniredis(t, httpsession.Config{})
		j, _ := a.browser(alice)
		w := a.dropped(j, late(a))
		server.Advance(time.Minute)
		if a.who(j) == "nobody" {
			a.logIn(j, alice)
		}
		a.do(j, switching(a))
		a.do(j, a.startCart)
		server.Advance(time.Minute)
		j.Receive(w)
		assert.Equal(t, "after "+name, a.do(j, sayWho).Body.String()+" "+a.cartSeenBy(j)+" "+names(j), "alice tea "+justASpare)
		assert.Equal(t, "conversations", a.conversations("alice")+a.conversations("bob"), 1)
	}
}

func TestAResponseIsNotTakenToHaveArrivedBecauseItsHandlerUsedTheToken(t *testing.T) {
	for _, wrapped := range []bool{true, false} {
		a, server := onMiniredis(t, httpsession.Config{})
		j, _ := a.browser(alice)
		a.wrapped = wrapped
		a.dropped(j, func(w http.ResponseWriter, r *http.Request) {
			a.givingACode(w, r)
			assert.Must(a.Token(w, r))
			assert.Must(a.SetIdentity(w, r, alice))
			a.impersonating(w, r)
		})
		server.Advance(time.Minute)
		assert.Equal(t, "the user", a.who(j), "alice")
	}
}

func TestALoginThatNeverArrivedGivesWay(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		a.dropped(webtest.Jar{}, a.loggingIn(single))
		j := webtest.Jar{}
		a.do(j, a.loggingIn(single))
		assert.Equal(t, "the second try", fmt.Sprint(a.who(j), a.conversations("alice")), "alice1")
		a.do(webtest.Jar{}, func(w http.ResponseWriter, r *http.Request) {
			assert.Is(t, "once it is in use", assert.ErrorOf(a.Login(w, r, single)), registry.ErrLimit)
		})

		j = webtest.Jar{}
		a.do(j, a.startCart)
		for i := range 3 { // each time from a new form, whose page starts a conversation
			a.serve(with(j.Request("/"), "Idempotency-Key", fmt.Sprint(i)), a.loggingIn(bob))
			a.do(j, func(w http.ResponseWriter, r *http.Request) { assert.Must(a.Start(w, r)) })
		}
		c := a.logIn(j, bob)
		assert.Equal(t, "without a limit", fmt.Sprint(a.cartIn(j), a.conversations("bob"), c.AttributeNames()), "tea1 [cart]")
	})
}

func TestASecondFactorWhoseAnswerWasLostCanBeGivenAgain(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{})
	j := webtest.Jar{}
	a.do(j, a.startCart)
	a.do(j, func(w http.ResponseWriter, r *http.Request) { assert.Must(a.BeginLogin(w, r, single, 0)) })
	pending := func(j webtest.Jar) (err error) {
		a.do(j, func(w http.ResponseWriter, r *http.Request) { _, err = a.PendingLogin(w, r) })
		return err
	}
	a.dropped(j, a.entering(nil, nil))
	server.Advance(4 * time.Minute)
	assert.OK(t, pending(j))
	assert.Equal(t, "its page", a.dropped(j, func(w http.ResponseWriter, r *http.Request) { assert.Must(a.PendingLogin(w, r)) }).Header().Get("Cache-Control"), "no-store")
	a.dropped(j, func(w http.ResponseWriter, r *http.Request) { // another factor will do too
		assert.Must(a.CompleteLogin(w, r, func(p *registry.Conversation) (identity.Identity, error) { return p.Identity, nil }, registry.WithMethods("hwk")))
	})
	before := maps.Clone(j)
	a.do(j, a.entering(errWrongCode, errWrongCode))
	a.do(j, a.entering(nil, nil))
	assert.Equal(t, "the login", fmt.Sprint(a.who(j), " ", a.cartIn(j), a.conversations("alice")), "alice tea1")
	assert.Is(t, "the pending login, once that is in use", pending(before), registry.ErrNotFound)
	server.Advance(31 * time.Second) // until then, it may be a double click
	a.do(before, a.entering(nil, registry.ErrNotFound))
}

func TestFirstRequestsThatEachStartAConversationLoseNoWrite(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		var writers []http.HandlerFunc
		for i := range 8 {
			writers = append(writers, func(w http.ResponseWriter, r *http.Request) {
				assert.Check(registry.Attr[int](fmt.Sprint(i)).Set(r.Context(), assert.Must(a.Start(w, r)), i))
			})
		}
		hasAll := func(c *registry.Conversation) {
			assert.Equal(t, "attributes", fmt.Sprint(c.AttributeNames()), "[0 1 2 3 4 5 6 7]")
		}
		reader := func(w http.ResponseWriter, r *http.Request) { hasAll(assert.Must(a.Start(w, r))) }
		j := webtest.Jar{}
		a.together(j, writers...)
		a.together(j, reader, reader, reader)
		assert.Equal(t, "spares", strings.Count(names(j), "spare"), 1)

		j = webtest.Jar{}
		a.together(j, writers...)
		hasAll(a.logIn(j, alice))

		j = webtest.Jar{}
		j.Receive(a.serve(with(j.Request("/"), "Sec-Fetch-Mode", "no-cors", "Sec-Fetch-Dest", "image"), a.startCart))
		assert.Equal(t, "an image's cookies", names(j), visitorCookie)
	})
}

func TestOfTwoVisitorsValuesTheOneThatTheBrowserHasUsedCounts(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{})
	for _, lateFirst := range []bool{true, false} {
		start := func(items string) *http.Cookie {
			server.Advance(time.Second)
			return webtest.Cookies(a.dropped(nil, func(w http.ResponseWriter, r *http.Request) {
				assert.Must(a.Start(w, r, registry.WithAttributes(cart.To(items))))
			}))[1]
		}
		late, used := start("late"), start("used")
		if !lateFirst {
			late = start("late")
		}
		r := webtest.Jar{visitorCookie: late.Value}.Request("/")
		r.AddCookie(used) // a browser sends them in the order of their arrival
		r.AddCookie(late)
		a.serve(r, func(w http.ResponseWriter, r *http.Request) {
			assert.Equal(t, "the cart", cartOf(assert.Must(a.Start(w, r))), "used")
		})
	}
}

func TestWhatAVisitorWritesDuringALoginReachesIt(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		for _, arrives := range []bool{true, false} {
			j := webtest.Jar{}
			a.do(j, func(w http.ResponseWriter, r *http.Request) { assert.Must(a.Start(w, r)) })
			key := j[visitorCookie][:10]
			send := func() *httptest.ResponseRecorder {
				return a.serve(with(j.Request("/"), "Idempotency-Key", key), a.loggingIn(alice))
			}
			w := send()
			if a.do(j, a.startCart); !arrives {
				w = send()
			}
			j.Receive(w)
			assert.Equal(t, "afterwards", a.cartSeenBy(j)+" "+a.who(j)+" "+names(j), "tea alice "+justALogin)
		}
	})
}

func TestARotationWhoseAnswerWasLostCanBeRepeated(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{Bearer: true})
	repeat := func(grace, later time.Duration, bearer bool) string {
		j, _ := a.browser(alice)
		old := maps.Clone(j)
		request := func() *http.Request {
			if bearer {
				return with(webtest.Jar{}.Request("/"), "Authorization", "Bearer "+old[userCookie])
			}
			return old.Request("/")
		}
		a.serve(request(), a.rotating(time.Second))
		server.Advance(later)
		j.Receive(a.serve(request(), a.rotating(grace)))
		return fmt.Sprint("new: ", tokenIn(j) != tokenIn(old), ", ", a.who(j), " ", a.who(old))
	}
	assert.Equal(t, "a browser's parallel request", repeat(time.Second, 0, false), "new: false, alice alice")
	assert.Equal(t, "one after the grace", repeat(time.Second, 2*time.Second, false), "new: true, alice alice")
	assert.Equal(t, "with a grace of zero", repeat(0, 0, false), "new: true, alice nobody")
	assert.Equal(t, "a bearer client's", repeat(time.Second, 0, true), "new: true, alice alice")
}

func TestABearerClientWithAJarCollectsNoSpares(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{Bearer: true})
	j, _ := a.browser(alice)
	for range 5 {
		j.Receive(a.serve(with(j.Request("/"), "Authorization", "Bearer "+j[userCookie]), a.rotating(time.Minute)))
	}
	assert.Equal(t, "its cookies", names(j)+" "+a.who(j), justALogin+" alice")
}

func TestManyCookiesCostALimitedNumberOfReads(t *testing.T) {
	t.Parallel()
	proxy := redistest.StartProxy(t, redistest.Start(t))
	a, j := onRedis(t, httpsession.Config{}, proxy), webtest.Jar{}
	for i := range 2000 {
		j[fmt.Sprintf("%s.%08d", []string{userCookie, visitorCookie}[i%2], i)] = fmt.Sprintf("%018d.%043d", i, 0)
	}
	assert.Equal(t, "user", a.who(j), "nobody")
	assert.Equal(t, "reads", proxy.Count("HGETALL"), 32)

	j, _ = a.browser(identity.Identity{UserID: "carol"})
	a.do(j, a.rotating(time.Minute))
	a.who(j) // its responses set no cookie, as behind a proxy
	reads := proxy.Count("HGETALL")
	assert.Equal(t, "with two tokens of one conversation", fmt.Sprint(a.who(j), proxy.Count("HGETALL")-reads), "carol1")
}

func TestALostStepUpGainsNothingFromTheSameOneMadeLater(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{})
	j, _ := a.browser(alice)
	lost := webtest.Jar{}
	lost.Receive(a.dropped(j, a.givingACode))
	server.Advance(5 * time.Minute)
	a.do(j, a.givingACode)
	recent := a.RequireMethod("otp", time.Minute)
	assert.Equal(t, "the later one", a.passes(recent, j), true)
	assert.Equal(t, "the lost one", a.passes(recent, lost), false)
}
