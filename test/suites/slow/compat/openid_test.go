package compat

import (
	"crypto/rand"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// site is an app's registration with the provider, and a user there.
type site struct {
	app.OpenID
	provider   *oidctest.Provider
	home, user string
}

func newSite(w world, noSessionID bool) site {
	s := site{provider: oidctest.Shared(w), user: rand.Text()}
	s.Address, s.Issuer = testenv.FreeAddress(w), s.provider.Issuer
	s.home = "http://" + s.Address
	s.provider.AddAccount(w, oidctest.Account{Subject: s.user, Methods: []string{"pwd"}})
	s.ClientID, s.ClientSecret = s.provider.AddClient(w, oidctest.Client{
		RedirectURL: s.home + "/callback", BackChannelLogoutURL: s.home + "/backchannel", NoSessionID: noSessionID,
	})
	return s
}

func (s site) logIn(w world) (*webtest.Browser, registry.Token) {
	b := webtest.NewBrowser(w)
	return b, registry.Token(b.Submit(b.Get(s.home+"/login"), oidctest.SignIn(s.user)).Body)
}

// A user logs in through the release, in three browsers. The provider's logout then reaches the working tree.
func backChannelLogouts(w world) {
	for name, bySubject := range map[string]bool{"by session": false, "by subject": true} {
		w.run(name, func(w world) {
			site := newSite(w, bySubject)
			old := w.start(second)
			old.do(app.Request{Op: app.ServeOpenID, OpenID: site.OpenID})
			var browsers []*webtest.Browser
			var sessions []*session
			for range 3 {
				b, token := site.logIn(w)
				browsers = append(browsers, b)
				sessions = append(sessions, &session{Conversation: old.do(app.Request{Op: app.Peek, Token: token}).Conversation, token: token})
			}
			old.kill()

			today := w.today()
			today.do(app.Request{Op: app.ServeOpenID, OpenID: site.OpenID})
			today.opens(sessions...)
			for n, b := range browsers {
				equal(w.T, "whose cookie the browser has", registry.Token(b.Get(site.home).Body).ID(), sessions[n].ID)
			}
			today.write(sessions[1])
			today.rotate(sessions[2], 0)
			for n, b := range browsers {
				b.Submit(b.Get(site.provider.LogoutURL()), oidctest.SignOut())
				if bySubject {
					break
				}
				today.ended(registry.ReasonRevoked, sessions[n])
				today.opens(sessions[n+1:]...)
			}
			today.ended(registry.ReasonRevoked, sessions...)
			today.logsOut("", ends{}.add(registry.ReasonRevoked, sessions...))
		})
	}
}
