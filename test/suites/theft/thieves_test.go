package theft

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

// every runs act from now until a time, with pauses of half a pace to one and a half.
func (d *day) every(pace time.Duration, until time.Time, act func()) {
	if d.clock.Now().Before(until) {
		act()
		d.in(pace/2+d.upTo(pace), func() { d.every(pace, until, act) })
	}
}

// beside has the owner browse at a pace, and starts a thief with a copy at some time. It returns when that was.
func (d *day) beside(owner *browser, pace time.Duration, steal func(until time.Time)) time.Time {
	delay := d.upTo(3 * interval)
	copied := d.clock.Now().Add(delay)
	until := copied.Add(7 * interval)
	d.every(pace, until, func() { owner.send([]request{page, poll}[d.random.IntN(2)]) })
	d.in(delay, func() { steal(until) })
	d.play()
	return copied
}

var settingsWithThieves = []setting{{}, {proxy: true}, {bind: true}, {switched: true}}

// The quicker of the two makes a request about every minute or more often, and the slower about every half interval.
func TestP11_ACopyBesideItsOwnerIsCaughtWithinFiveIntervals(t *testing.T) {
	t.Parallel()
	tally := simulate(t, settingsWithThieves, func(d *day, _ setting, owner *browser) {
		paces := []time.Duration{[]time.Duration{5 * time.Second, 20 * time.Second, time.Minute}[d.random.IntN(3)], []time.Duration{time.Minute, interval / 2}[d.random.IntN(2)]}
		d.random.Shuffle(2, func(i, j int) { paces[i], paces[j] = paces[j], paces[i] })
		var caught time.Time
		token := owner.token()
		owner.answered = func(_ request, _ jar, w *httptest.ResponseRecorder) {
			if w.Code == http.StatusUnauthorized && caught.IsZero() && d.fate(token) != "live" {
				caught, d.over = d.clock.Now(), true
			}
		}
		copied := d.beside(owner, paces[0], func(until time.Time) {
			thief := &browser{day: d, address: "203.0.113.9", jar: owner.jar, answered: owner.answered}
			d.every(paces[1], until, func() { thief.send(page) })
		})
		took := caught.Sub(copied)
		if fate := d.fate(token); fate != "stolen" || took < 0 || took > 5*interval {
			d.fatalf("with paces of %v, the conversation is %s after %v", paces, fate, took)
		}
		d.tally["copies"]++
		d.tally["seconds until caught"] += int(took.Seconds())
		d.tally["most seconds until caught"] = max(d.tally["most seconds until caught"], int(took.Seconds()))
	})
	assert.Equal(t, "copies", tally["copies"], int(*users)) //nolint:gosec // it is small
}

// A schemer has a perfect link, keeps every cookie that it is ever sent, and picks which of them to show.
var schemes = map[string]func(d *day, copied, all jar) jar{
	"shows only the copy":  func(_ *day, copied, _ jar) jar { return copied },
	"shows only the token": func(_ *day, copied, _ jar) jar { return copied.without(func(c cookie) bool { return !isToken(c) }) },
	"shows all":            func(_ *day, _, all jar) jar { return all },
	"shows any": func(d *day, _, all jar) jar {
		return all.without(func(c cookie) bool { return isMark(c) && d.chance(50) })
	},
	// It tries to keep the owner's marks from winning, by making those win which both have.
	"shows the shared marks and their children": func(d *day, copied, all jar) jar {
		shared := len(copied) + d.random.IntN(3)
		names := map[string]bool{}
		return all.without(func(c cookie) bool {
			known := names[c.name]
			names[c.name] = known || len(names) < shared
			return !names[c.name] || d.chance(20) && isMark(c)
		})
	},
}

func TestP11_AThiefWhoWithholdsOrReplaysCookiesIsNotServedForLonger(t *testing.T) {
	t.Parallel()
	names := slices.Sorted(maps.Keys(schemes))
	tally := simulate(t, settingsWithThieves, func(d *day, _ setting, owner *browser) {
		name := names[d.random.IntN(len(names))]
		var served time.Time
		copied := d.beside(owner, []time.Duration{20 * time.Second, time.Minute}[d.random.IntN(2)], func(until time.Time) {
			first := owner.jar.without(isProbe)
			all := first
			d.every(30*time.Second, until, func() {
				w := page.send(d.site, "203.0.113.9", schemes[name](d, first, all))
				d.logf("the thief gets %d", w.Code)
				if all = slices.Concat(all, jar{}.after(w.Header(), d.clock.Now()).without(isProbe)); w.Code == http.StatusOK {
					served = d.clock.Now()
					d.tally["requests of thieves that were served"]++
				}
			})
		})
		if took := served.Sub(copied); !served.IsZero() {
			if d.tally["most seconds served"] = max(d.tally["most seconds served"], int(took.Seconds())); took > 5*interval {
				d.fatalf("a thief who %s was served after %v", name, took)
			}
		}
	})
	assert.Equal(t, "thieves were served at first", tally["requests of thieves that were served"] > 0, true)
}
