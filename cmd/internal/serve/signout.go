package serve

import (
	"cmp"
	"net/http"
	"net/url"
)

// offerLogout asks first, as any site can link to this.
func (s *Server) offerLogout(w http.ResponseWriter, r *http.Request, status int) {
	p := page{Text: "Sign out?", Buttons: []link{{"Sign out", logoutPath}}, Links: []link{{"Home page", "/"}}}
	if len(s.settings.providers) > 0 {
		p.Buttons = append(p.Buttons, link{"Sign out, but not at the provider", logoutPath + "?only=app"})
	}
	show(w, r, status, p)
}

// logOut ends the conversation on any host. The public one then ends its own, if that is another, and sees to the provider.
func (s *Server) logOut(w http.ResponseWriter, r *http.Request) {
	if s.ownPages.Check(r) != nil {
		s.offerLogout(w, r, http.StatusForbidden)
		return
	}
	at, onlyApp := s.siteOf(r), r.FormValue("only") == "app"
	r = r.Clone(r.Context())
	r.Header.Del("Origin") // it may be another of our hosts
	r.Header.Set("Sec-Fetch-Site", "same-origin")
	at.sessions.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p := cmp.Or(s.providerOfUser(r), s.providerNamed(r.URL.Query().Get("provider")))
		after := url.Values{"host": {cmp.Or(r.URL.Query().Get("host"), at.host)}}
		if p != nil && !onlyApp && at == s.public {
			p.client.Logout(beforeHeader{w, func(status int) int {
				if w.Header().Get("Location") == "/" { // where the provider would log the user straight back in
					w.Header().Set("Location", withQuery(signedOutPath, after))
				}
				return status
			}}, r)
			return
		} else if err := at.sessions.Logout(w, r); err != nil {
			s.fail(w, r, logoutPath, "serve: a logout failed", err)
			return
		}
		if onlyApp {
			after.Set("only", "app")
		} else {
			after.Set("provider", choiceOf(p))
		}
		if at == s.public {
			redirect(w, withQuery(signedOutPath, after))
		} else { // not by a redirect, after which a browser no longer says where a form came from
			show(w, r, http.StatusOK, page{Text: "Signing out…", Buttons: []link{{"Continue", s.public.origin + withQuery(logoutPath, after)}}, Submits: true})
		}
	})).ServeHTTP(w, r)
}

// unknownProvider stands for that of a browser whose conversation had ended.
const unknownProvider = "?"

func choiceOf(p *provider) string {
	if p == nil {
		return unknownProvider
	}
	return p.choice()
}

func (s *Server) signedOut(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	done := page{Text: "You are signed out here.", Links: []link{{"Sign in again", cmp.Or(s.sites[query.Get("host")], s.siteOf(r)).origin + "/"}}}
	if query.Get("provider") == unknownProvider {
		for _, p := range s.settings.providers {
			done.Buttons = append(done.Buttons, link{"Sign out at " + p.title + " too", withQuery(logoutPath, url.Values{"provider": {p.choice()}})})
		}
	}
	show(w, r, http.StatusOK, done)
}
