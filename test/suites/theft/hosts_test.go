package theft

import (
	"net/http"
	"net/netip"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func TestP11_EachHostOfASharedLoginHasMarksOfItsOwn(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		s := w.site(detecting)
		main := w.logIn(s, "bob")
		main.handOver(s) // to a second tab, whose answer is lost
		wiki := main.handOver(s)
		main.handOver(s)
		w.browse(5*interval, "bob", main, wiki)
		w.browse(5*interval, "bob", main)
		w.browse(time.Minute, "bob", wiki)

		wiki = main.handOver(s) // as after its cookies were cleared
		w.browse(5*interval, "bob", main, wiki)
		w.share(wiki, wiki.copy())
		assert.Equal(w, "the conversation", w.fate(main.token()), "stolen")
	})
}

func TestP11_OneHostsCookiesOpenNothingOnAnother(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	cfg := detecting
	cfg.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	s := w.site(cfg)
	main := w.logIn(s, "bob")
	wiki := main.handOver(s)
	thief := main.copy()
	thief.headers = wiki.headers
	thief.isRefused(page)

	thief = wiki.copy()
	thief.headers = []string{"X-Forwarded-Host", wiki.headers[1]}
	thief.isRefused(page)
	thief.address = "10.0.0.1"
	thief.wants(page, "bob")
}

func TestP11_AThiefWhoHasALoginHandedOverMeetsItsOwner(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	s := w.site(detecting)
	main := w.logIn(s, "bob")
	wiki, thief := main.handOver(s), main.copy()
	for range 5 * interval / time.Minute {
		w.clock.Advance(time.Minute)
		if wiki.do(page); thief.do(page).Code == http.StatusOK {
			thief.handOver(s).wants(page, "bob")
		}
	}
	assert.Equal(w, "the conversation", w.fate(main.token()), "stolen")
}

func TestP11_ALoginFromBeforeTheOptionIsNoFalseAlarmOnAnotherHost(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		on, off := w.site(detecting), w.site(httpsession.Config{})
		first, second := w.logIn(off, "alice"), w.logIn(off, "alice")
		early := first.handOver(off)
		first.site, early.site, second.site = on, on, on
		second.wants(page, "alice")
		late := second.handOver(on)
		assert.Is(w, "the token alone", assert.ErrorOf(w.reg.Conversations.Get(w.Context(), second.token())), registry.ErrNotFound)
		w.browse(5*interval, "alice", first, early, second, late)
	})
}
