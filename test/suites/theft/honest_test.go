package theft

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

var users = flag.Uint64("users", 120, "how many users each simulation plays")

// setting is how a user's site is run.
type setting struct {
	proxy, bind bool
	// switched says that the user logged in before the option was set.
	switched bool
}

// simulate plays a day for each seed, and returns the sum of their tallies. A tally that starts with "most" is the greatest.
func simulate(t *testing.T, settings []setting, play func(*day, setting, *browser)) map[string]int {
	const workers = 4
	server, total := redistest.Start(t), map[string]int{}
	var mu sync.Mutex
	t.Run("workers", func(t *testing.T) {
		for worker := range uint64(workers) {
			t.Run(fmt.Sprint(worker), func(t *testing.T) {
				t.Parallel()
				w, tally := newWorld(t, server), map[string]int{}
				off, on := w.site(httpsession.Config{}), map[bool][]site{}
				for _, bind := range []bool{false, false, true, true} {
					on[bind] = append(on[bind], w.site(httpsession.Config{DetectTheft: interval, BindDevice: bind}))
				}
				for seed := worker; seed < *users; seed += workers {
					w.rewind()
					d := &day{world: w, seed: seed, random: rand.New(rand.NewPCG(seed, 11)), site: off, tally: tally}
					s := settings[d.random.IntN(len(settings))]
					instances := anyOf(d.random, on[s.bind][0], on[s.bind][1])
					if s.proxy {
						instances = anyOf(d.random, on[s.bind][0].behindProxy(), on[s.bind][1].behindProxy())
					}
					owner := &browser{day: d, address: "192.0.2.1", answered: func(request, jar, *httptest.ResponseRecorder) {}}
					if s.bind && d.chance(70) {
						owner.device = webtest.NewDevice()
					}
					if !s.switched {
						d.site = instances
					}
					owner.surely(post(fmt.Sprint("/login?remember&user=user", seed)))
					d.site = instances
					w.clock.Set(assert.Must(w.reg.Conversations.PeekID(t.Context(), owner.token().ID())).Created)
					play(d, s, owner)
				}
				mu.Lock()
				defer mu.Unlock()
				for name, n := range tally {
					if strings.HasPrefix(name, "most") {
						total[name] = max(total[name], n)
					} else {
						total[name] += n
					}
				}
			})
		}
	})
	for _, name := range slices.Sorted(maps.Keys(total)) {
		t.Logf("%s: %d", name, total[name])
	}
	return total
}

// act is one thing that a user does.
func (b *browser) act(s setting) {
	switch n := b.random.IntN(100); {
	case n < 4: // many tabs wake up at once
		for range 5 + b.random.IntN(25) {
			b.send([]request{page, poll, image, post("/save")}[b.random.IntN(4)])
		}
	case n < 30:
		b.send(page)
		b.in(b.upTo(time.Second), func() { b.send(image) })
	case n < 45:
		b.send(post("/save"))
	case n < 55 && !s.proxy:
		b.send(post([]string{"/step-up", "/rotate", "/impersonate", "/stop"}[b.random.IntN(4)]))
	default:
		b.send(poll)
	}
}

func TestP11_NoHonestUserIsLoggedOut(t *testing.T) {
	t.Parallel()
	settings := []setting{{}, {}, {proxy: true}, {bind: true}, {proxy: true, bind: true}, {switched: true}, {proxy: true, bind: true, switched: true}}
	tally := simulate(t, settings, func(d *day, s setting, b *browser) {
		id := b.token().ID()
		b.answered = func(q request, cookies jar, w *httptest.ResponseRecorder) {
			// P10 turns a request away whose token was replaced while it was on its way.
			late := !slices.Equal(cookies.without(func(c cookie) bool { return !isToken(c) }), b.jar.without(func(c cookie) bool { return !isToken(c) }))
			skipped := slices.Contains(q.headers, "Secure-Session-Skipped")
			if w.Code == http.StatusUnauthorized && !late || w.Code >= 500 && !skipped {
				d.fatalf("the site has answered %d: %s", w.Code, w.Body)
			}
		}
		at, pace := time.Duration(0), []time.Duration{20 * time.Second, time.Minute, 3 * time.Minute, 12 * time.Minute}[d.random.IntN(4)]
		for range 60 {
			if at += d.upTo(2 * pace); d.chance(3) {
				at += d.upTo(8 * time.Hour)
				d.tally["sleeps"]++
			}
			if d.in(at, func() { b.act(s) }); d.chance(10) {
				d.in(at+d.upTo(unsaved), b.kill)
			}
		}
		d.play()
		b.surely(post("/stop"))
		if w := b.surely(page); w.Code != http.StatusOK || w.Body.String() != fmt.Sprint("user", d.seed) {
			d.fatalf("the last page has status %d, and shows %q", w.Code, w.Body)
		} else if assert.ErrorOf(d.reg.Conversations.PeekID(d.Context(), id)) != nil {
			d.fatalf("the conversation has ended")
		}
		d.tally["users"]++
	})
	for _, event := range []string{"lost responses", "repeated responses", "restarts with old cookies", "sleeps", "refreshes", "status 307"} {
		assert.Equal(t, "the model has had "+event, tally[event] > 0, true)
	}
}
