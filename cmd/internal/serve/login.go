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
	notLoggedInPath  = "/.rollcall/not-logged-in"
	deniedPath       = "/.rollcall/denied"
	tokenPath        = "/.rollcall/token"
	revocationPath   = "/.rollcall/revoke"
	keysPath         = "/.rollcall/jwks"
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
		mux.HandleFunc(p.path(callbackPath), s.callback(p))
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
	switch reason, _ := s.siteOf(r).sessions.EndReason(r); {
	case reason == registry.ReasonStolen && !query.Has(toldParameter) && (at == nil || at == s.public):
		tellOfTheft(w, r, query)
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
		s.logInHere(w, r, query)
	}
}

// logInHere goes to a provider, or lets the user choose one.
func (s *Server) logInHere(w http.ResponseWriter, r *http.Request, query url.Values) {
	own, chosen := s.providerOfUser(r), s.providerNamed(query.Get("provider"))
	switch {
	case own == nil || len(s.settings.providers) == 1:
	case query.Has("max_age") || query.Has("method"):
		chosen = own
	case query.Has("prompt") || chosen != nil && chosen != own: // the user wants another account
		query.Set("prompt", "login")
	default: // as from the page for choosing, in a second tab
		redirect(w, query.Get("next"))
		return
	}
	if chosen != nil {
		r = r.Clone(r.Context())
		r.URL.RawQuery, r.Form = query.Encode(), nil
		chosen.client.Login(w, r)
		return
	}
	choice := page{Text: "Sign in"}
	for _, p := range s.settings.providers {
		query.Set("provider", p.choice())
		choice.Links = append(choice.Links, link{p.title, withQuery(loginPath, query)})
	}
	show(w, r, http.StatusOK, choice)
}

// callback lets a failure's link for another account lead to the choice of providers.
func (s *Server) callback(p *provider) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if query := r.URL.Query(); query.Has("prompt") && !query.Has("state") {
			redirect(w, withQuery(loginPath, url.Values{"next": query["next"], "prompt": {"login"}}))
			return
		}
		p.client.Callback(w, r)
	}
}

// providerOfUser returns the one that the request's real user came through, or nil.
func (s *Server) providerOfUser(r *http.Request) *provider {
	c, _ := registry.FromContext(r.Context())
	if actor, ok := c.Actor(); ok {
		return s.settings.ownerOf(actor.UserID)
	} else if c.Anonymous() {
		return nil
	}
	return s.settings.ownerOf(c.Identity.UserID)
}

// providerNamed returns nil if there is a choice, and it has not been made.
func (s *Server) providerNamed(choice string) *provider {
	all := s.settings.providers
	if i := slices.IndexFunc(all, func(p *provider) bool { return len(all) == 1 || p.choice() == choice }); i >= 0 {
		return all[i]
	}
	return nil
}
