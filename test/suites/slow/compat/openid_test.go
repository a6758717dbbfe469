package compat

import (
	"crypto/rand"
	"fmt"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// A user logs in through the release, in three browsers. The provider's logout then reaches the working tree.
func backChannelLogouts(w world) {
	for name, bySubject := range map[string]bool{"by session": false, "by subject": true} {
		w.run(name, func(w world) {
			provider, user := oidctest.Shared(w), rand.Text()
			provider.AddAccount(w, oidctest.Account{Subject: user, Methods: []string{"pwd"}})
			cfg := app.OpenID{Address: fmt.Sprint("127.0.0.1:", testenv.FreePort(w)), Issuer: provider.Issuer}
			home := "http://" + cfg.Address
			cfg.ClientID, cfg.ClientSecret = provider.AddClient(w, oidctest.Client{
				RedirectURL: home + "/callback", BackChannelLogoutURL: home + "/backchannel", NoSessionID: bySubject,
			})

			old := w.start(second)
			old.do(app.Request{Op: app.ServeOpenID, OpenID: cfg})
			var browsers []*webtest.Browser
			var sessions []*session
			for range 3 {
				b := webtest.NewBrowser(w)
				token := registry.Token(b.Submit(b.Get(home+"/login"), oidctest.SignIn(user)).Body)
				browsers = append(browsers, b)
				sessions = append(sessions, &session{Conversation: old.do(app.Request{Op: app.Peek, Token: token}).Conversation, token: token})
			}
			old.kill()

			today := w.today()
			today.do(app.Request{Op: app.ServeOpenID, OpenID: cfg})
			today.opens(sessions...)
			for n, b := range browsers {
				equal(w.T, "whose cookie the browser has", registry.Token(b.Get(home).Body).ID(), sessions[n].ID)
			}
			today.write(sessions[1])
			today.rotate(sessions[2], 0)
			for n, b := range browsers {
				b.Submit(b.Get(provider.LogoutURL()), oidctest.SignOut())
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
