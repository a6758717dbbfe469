package theft

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const (
	// unsaved is how long a browser may take to write a cookie to its disk.
	unsaved = 30 * time.Second
	// afterDeath is how long a request may still be on its way once its browser has been killed.
	afterDeath = time.Minute
)

// day is one user's, as a queue of events.
type day struct {
	*world
	seed    uint64
	random  *rand.Rand
	site    http.Handler
	tally   map[string]int
	events  []event // the next is last
	over    bool
	history []string
}

type event struct {
	at  time.Time
	run func()
}

func (d *day) in(delay time.Duration, run func()) {
	e := event{d.clock.Now().Add(delay), run}
	i, _ := slices.BinarySearchFunc(d.events, e, func(a, b event) int { return b.at.Compare(a.at) })
	d.events = slices.Insert(d.events, i, e)
}

func (d *day) play() {
	for len(d.events) > 0 && !d.over {
		e := d.events[len(d.events)-1]
		d.events = d.events[:len(d.events)-1]
		d.clock.Set(e.at)
		e.run()
	}
}

func (d *day) upTo(most time.Duration) time.Duration {
	return time.Duration(d.random.Int64N(int64(most)))
}
func (d *day) chance(percent int) bool { return d.random.IntN(100) < percent }

func (d *day) logf(format string, args ...any) {
	d.history = append(d.history, d.clock.Now().Format("02 15:04:05.000 ")+fmt.Sprintf(format, args...))
}

func (d *day) fatalf(format string, args ...any) {
	d.Helper()
	d.Fatalf("%s\nseed %d: %s", strings.Join(d.history, "\n"), d.seed, fmt.Sprintf(format, args...))
}

// delay is one way's. Some take longer than several intervals.
func (d *day) delay(veryLate int) time.Duration {
	switch {
	case d.chance(veryLate):
		return d.upTo(4 * interval)
	case d.chance(8):
		return d.upTo(90 * time.Second)
	}
	return time.Millisecond + d.upTo(300*time.Millisecond)
}

// browser is a person's, on a link that loses, delays and repeats.
type browser struct {
	*day
	address string
	device  *webtest.Device // or nil
	// answered sees each response as the site gives it, with the cookies of its request.
	answered func(request, jar, *httptest.ResponseRecorder)

	jar      jar
	saved    []snapshot
	deaths   []time.Time
	newToken time.Time // when the last one arrived
}

type snapshot struct {
	until time.Time
	jar   jar
}

func (b *browser) token() registry.Token { return registry.Token(b.jar.value(loginCookie)) }

func (b *browser) receive(h http.Header) {
	now, before := b.clock.Now(), b.jar
	if b.jar = b.jar.after(h, now); h["Set-Cookie"] == nil {
		return
	}
	b.saved = append(b.saved, snapshot{now, before})
	if slices.ContainsFunc(b.jar, func(c cookie) bool { return isToken(c) && !slices.Contains(before, c) }) {
		b.newToken = now
	}
	b.tally["most bytes of cookies"] = max(b.tally["most bytes of cookies"], len(b.jar.header()))
	if size := len(b.jar.header()); size > maxCookieBytes {
		b.fatalf("the cookies have %d bytes", size)
	}
}

// kill starts the browser again with what it had saved. P10 already lists the loss of a token in that way, so it leaves that out.
func (b *browser) kill() {
	now := b.clock.Now()
	if now.Sub(b.newToken) <= unsaved {
		return
	}
	b.deaths = append(b.deaths, now)
	since := now.Add(-b.upTo(unsaved))
	if i := slices.IndexFunc(b.saved, func(s snapshot) bool { return s.until.After(since) }); i >= 0 {
		b.jar, b.saved = b.saved[i].jar, b.saved[:i]
		b.tally["restarts with old cookies"]++
	}
	b.logf("%s restarts", b.address)
}

// postAsDevice is on a link that loses answers, and delays none.
func (b *browser) postAsDevice(path string, headers ...string) (int, http.Header, string) {
	w := post(path, headers...).send(b.site, b.address, nil)
	if b.chance(10) {
		return http.StatusBadGateway, nil, ""
	}
	b.receive(w.Header())
	return w.Code, w.Header(), w.Body.String()
}

// prepare returns a request as the browser sends it now.
func (b *browser) prepare(q request) (request, jar) {
	if b.device != nil && b.device.Session != "" && b.jar.at(b.clock.Now()).value(proofCookie) == "" {
		if b.tally["refreshes"]++; b.device.Refresh(b.postAsDevice) != http.StatusOK {
			q = q.with("Secure-Session-Skipped", "unreachable")
		}
	}
	return q, b.jar.at(b.clock.Now())
}

func (b *browser) serve(q request, cookies jar) *httptest.ResponseRecorder {
	w := q.send(b.site, b.address, cookies)
	b.logf("%s %s %s with %v: %d %v", b.address, q.method, q.target, brief(cookies), w.Code, brief(jar{}.after(w.Header(), b.clock.Now())))
	b.tally["requests"]++
	b.tally[fmt.Sprint("status ", w.Code)]++
	b.answered(q, cookies, w)
	return w
}

func brief(j jar) (names []string) {
	for _, c := range j {
		names = append(names, strings.TrimPrefix(c.name, loginCookie))
	}
	return names
}

func (b *browser) send(q request) { b.follow(q, 20) }

func (b *browser) follow(q request, redirects int) {
	sent, cookies := b.prepare(q)
	life := len(b.deaths)
	arrive := func(w *httptest.ResponseRecorder, first bool) {
		b.receive(w.Header())
		if !first || life != len(b.deaths) {
			return // the response of a browser that was killed could not arrive at all; its cookies do here, as through a cache
		}
		if b.device != nil && b.device.Session == "" {
			b.device.Register(w.Header(), b.postAsDevice)
		}
		if w.Code == http.StatusTemporaryRedirect && redirects > 0 {
			b.follow(q, redirects-1)
		}
	}
	b.in(b.delay(1), func() {
		if life != len(b.deaths) && b.clock.Now().Sub(b.deaths[life]) > afterDeath {
			return
		}
		w := b.serve(sent, cookies)
		if b.chance(10) {
			b.tally["lost responses"]++
			return
		}
		delay := b.delay(3)
		if b.in(delay, func() { arrive(w, true) }); b.chance(3) {
			b.tally["repeated responses"]++
			b.in(delay+b.delay(30), func() { arrive(w, false) })
		}
	})
}

// surely makes an exchange on which nothing goes wrong.
func (b *browser) surely(q request) (w *httptest.ResponseRecorder) {
	for range 20 {
		w = b.serve(b.prepare(q))
		if b.receive(w.Header()); b.device != nil && b.device.Session == "" {
			b.device.Register(w.Header(), b.postAsDevice)
		}
		if w.Code != http.StatusTemporaryRedirect && w.Code != http.StatusServiceUnavailable {
			break
		}
	}
	return w
}
