package theft

import (
	"context"
	"crypto/rand"
	"net/http"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const oldCookie = "old-session"

// oldSession is alice's login in a library that the app is leaving.
type oldSession struct {
	id        string
	destroyed bool
}

func (w *world) adopting(cfg httpsession.Config, old *oldSession) site {
	return siteOf(assert.Must(httpsession.NewAdopting(w.Context(), w.registry(registry.Config{}), cfg, httpsession.Adoption{
		Read: func(r *http.Request) (httpsession.OldSession, error) {
			if shown := r.CookiesNamed(oldCookie); len(shown) == 0 || shown[0].Value != old.id || old.destroyed {
				return httpsession.OldSession{}, nil
			}
			return httpsession.OldSession{ID: old.id, UserID: "alice"}, nil
		},
		Destroy: func(http.ResponseWriter, *http.Request) error { old.destroyed = true; return nil },
		Identity: func(_ context.Context, id string) (identity.Identity, error) {
			return identity.Identity{UserID: id}, nil
		},
		MaxAge: 24 * time.Hour,
		Cookie: oldCookie,
	})))
}

// moveIn returns a browser that has only the old library's cookie.
func (w *world) moveIn(cfg httpsession.Config) (*client, *oldSession) {
	old := &oldSession{id: rand.Text()}
	return &client{w: w, site: w.adopting(cfg, old), address: ownerAddress, jar: jar{{name: oldCookie, value: old.id}}}, old
}

func TestP11_AMoveFromAnotherLibraryIsNoFalseAlarm(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		owner, old := w.moveIn(detecting)
		before := owner.jar
		owner.wants(page, "alice")
		adopted := owner.token().ID()
		for range 8 { // a request from before the adoption is answered late
			owner.jar = owner.jar.after(page.send(w.adopting(detecting, old), ownerAddress, before).Header(), w.clock.Now())
			w.browse(2*time.Minute, "alice", owner)
		}
		w.browse(5*interval, "alice", owner)
		owner.site = w.site(detecting)
		w.browse(5*interval, "alice", owner)
		assert.Equal(w, "the conversation", owner.token().ID(), adopted)
	})
}

func TestP11_ATheftDuringAMoveEndsTheOldSessionToo(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		owner, old := w.moveIn(detecting)
		owner.wants(page, "alice")
		thief := owner.copy()
		w.share(owner, thief)
		assert.Equal(w, "the conversation", w.fate(owner.token()), "stolen")
		assert.Equal(w, "the old session is destroyed", old.destroyed, true)
		old.destroyed = false // as by a slow request that saves it again
		thief.jar = jar{{name: oldCookie, value: old.id}}
		thief.isRefused(page)
	})
}

func TestP11_ACopyOfTheOldCookieIsCaughtOnceTheMoveIsOver(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		owner, _ := w.moveIn(detecting)
		thief := owner.copy()
		w.browse(3*interval, "alice", owner)
		thief.wants(page, "alice")
		owner.site, thief.site = w.site(detecting), w.site(detecting)
		w.share(owner, thief)
		assert.Equal(w, "the conversation", w.fate(owner.token()), "stolen")
	})
}

func TestP11_AnAdoptedSessionIsBoundToItsDevice(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		owner, _ := w.moveIn(onlyBinding)
		owner.device = webtest.NewDevice()
		assert.Equal(w, "the registration", owner.device.Register(owner.once(page).Header(), owner.postAsDevice), http.StatusOK)
		w.browse(5*interval, "alice", owner)
		owner.site = w.site(onlyBinding)
		thief := owner.copy()
		w.browse(10*time.Minute, "alice", owner)
		thief.isRefused(page)
	})
}
