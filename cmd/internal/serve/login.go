package serve

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

// The proxy passes on every path that starts as these do, on every host.
const (
	loginPath        = "/.rollcall/login"
	callbackPath     = "/.rollcall/callback"
	logoutPath       = "/.rollcall/logout"
	signedOutPath    = "/.rollcall/signed-out"
	backChannelPath  = "/.rollcall/backchannel-logout"
	frontChannelPath = "/.rollcall/frontchannel-logout"
	returnPath       = "/.rollcall/return"
	arrivePath       = "/.rollcall/arrive"
	resumePath       = "/.rollcall/resume"
	deniedPath       = "/.rollcall/denied"
)

func (s *Server) mountLogin(mux *http.ServeMux) {
	// withLogin makes the conversation of the request's host current.
	withLogin := func(pattern string, handle http.HandlerFunc) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) { s.siteOf(r).sessions.Wrap(handle).ServeHTTP(w, r) })
	}
	mux.HandleFunc("GET "+resumePath, s.resume)
	withLogin("GET "+loginPath, s.logIn)
	withLogin("GET "+returnPath, s.sendBack)
	withLogin("GET "+arrivePath, s.arrive)
	withLogin("GET "+logoutPath, func(w http.ResponseWriter, r *http.Request) { s.offerLogout(w, r, http.StatusOK) })
	mux.HandleFunc("POST "+logoutPath, s.logOut)
	mux.HandleFunc("GET "+signedOutPath, s.signedOut)
	for _, p := range s.settings.providers {
		mux.HandleFunc(p.path(callbackPath), p.client.Callback)
		mux.HandleFunc(p.path(backChannelPath), p.client.BackChannelLogout)
		mux.HandleFunc(p.path(frontChannelPath), func(w http.ResponseWriter, r *http.Request) {
			if p.frontChannel {
				p.client.FrontChannelLogout(w, r)
				return
			}
			s.log.WarnContext(r.Context(), "serve: a front-channel logout ended nothing, as --front-channel-logout is not set", "issuer", p.cfg.Issuer)
			http.NotFound(w, r)
		})
	}
}

// logIn begins a login or a step-up, on any host.
func (s *Server) logIn(w http.ResponseWriter, r *http.Request) {
	at, query, next := s.listedSite(r), r.URL.Query(), httpsession.ReturnPath(r)
	if !strings.HasPrefix(next, returnPath+"?") { // which has a short one inside
		next = s.shorten(r.Context(), next)
	}
	query.Set("next", next)
	switch {
	case at == nil && len(s.settings.hosts) > 0:
		s.notListed(w, r, hostOf(r))
	case at != nil && at != s.public:
		s.leave(w, r, at, query, false)
	case len(s.settings.providers) == 0:
		redirect(w, withQuery(s.settings.loginURL, query))
	default:
		if at == nil && !s.warnedOfHost.Swap(true) {
			s.log.WarnContext(r.Context(), "serve: a login began on another host than that of --public-url, and will not return there; add it with --host, unless a proxy has changed the name. This is logged once", "host", hostOf(r))
		}
		if p := s.providerOf(r); p != nil {
			r = r.Clone(r.Context())
			r.URL.RawQuery, r.Form = query.Encode(), nil
			p.client.Login(w, r)
			return
		}
		choice := page{Text: "Sign in"}
		for _, p := range s.settings.providers {
			query.Set("provider", p.choice())
			choice.Links = append(choice.Links, link{p.title, withQuery(loginPath, query)})
		}
		show(w, r, http.StatusOK, choice)
	}
}

// providerOf returns the one that the request's user came through, or else that it names. It
// returns nil if there is a choice.
func (s *Server) providerOf(r *http.Request) *provider {
	all := s.settings.providers
	if c, _ := registry.FromContext(r.Context()); !c.Anonymous() {
		user := c.Identity.UserID
		if actor, ok := c.Actor(); ok {
			user = actor.UserID
		}
		if p := s.settings.ownerOf(user); p != nil {
			return p
		}
	}
	if i := slices.IndexFunc(all, func(p *provider) bool { return len(all) == 1 || p.choice() == r.URL.Query().Get("provider") }); i >= 0 {
		return all[i]
	}
	return nil
}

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
		p := s.providerOf(r)
		if p != nil && !onlyApp && at == s.public {
			p.client.Logout(beforeHeader{w, func(status int) int {
				if w.Header().Get("Location") == "/" { // where the provider would log the user straight back in
					w.Header().Set("Location", signedOutPath)
				}
				return status
			}}, r)
		} else if err := at.sessions.Logout(w, r); err != nil {
			s.fail(w, r, logoutPath, "serve: a logout failed", err)
		} else if at == s.public {
			redirect(w, signedOutPath)
		} else { // not by a redirect, after which a browser no longer says where a form came from
			show(w, r, http.StatusOK, page{Text: "Signing out…", Buttons: []link{{"Continue", s.publicLogout(p, onlyApp)}}, Submits: true})
		}
	})).ServeHTTP(w, r)
}

// publicLogout returns the address of a logout on the public host. p is nil if it is not known.
func (s *Server) publicLogout(p *provider, onlyApp bool) string {
	query := url.Values{}
	if onlyApp {
		query.Set("only", "app")
	} else if p != nil {
		query.Set("provider", p.choice())
	}
	return s.public.origin + withQuery(logoutPath, query)
}

// signedOut also serves a browser whose conversation had ended, so that its provider is not known.
func (s *Server) signedOut(w http.ResponseWriter, r *http.Request) {
	done := page{Text: "You are signed out here.", Links: []link{{"Sign in again", "/"}}}
	for _, p := range s.settings.providers {
		if len(s.settings.providers) > 1 {
			done.Buttons = append(done.Buttons, link{"Sign out at " + p.title + " too", s.publicLogout(p, false)})
		}
	}
	show(w, r, http.StatusOK, done)
}
