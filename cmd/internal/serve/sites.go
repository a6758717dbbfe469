package serve

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/httpsession"
)

// vhost is a site: a host that this server guards. Users log in on the public one.
type vhost struct {
	origin, host string
	sessions     *httpsession.Manager
	// sharesCookie says that a browser sends it the public host's cookie.
	sharesCookie bool
}

// parseOrigin returns a site's URL as a browser would spell it.
func (s *Settings) parseOrigin(flag, value string) (*vhost, error) {
	u, err := webURL(flag, value)
	switch {
	case err != nil:
		return nil, err
	case strings.Contains(u.Host, "*"):
		return nil, badSetting("%s takes no wildcard, as a login could then return to any such host; list each", flag)
	case !strings.EqualFold(strings.TrimSuffix(value, "/"), u.Scheme+"://"+u.Host):
		return nil, badSetting("%s takes a scheme and a host and no path, such as https://app.example.com", flag)
	case u.Scheme == "http" && !s.sessions.InsecureHTTP:
		return nil, badSetting("%s has no TLS, and --insecure-http is not set", flag)
	}
	host := strings.TrimSuffix(strings.ToLower(u.Host), map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
	return &vhost{origin: u.Scheme + "://" + host, host: host}, nil
}

// completeSites fills in the hosts. Without --public-url, the public one has no name.
func (s *Server) completeSites() (err error) {
	s.public, s.sites = new(vhost), map[string]*vhost{}
	hosts, domain := s.settings.hosts, strings.ToLower(strings.TrimPrefix(s.settings.sessions.CookieDomain, "."))
	switch {
	case len(hosts) > maxTrusted:
		return badSetting("--host may be given %d times", maxTrusted)
	case len(hosts) > 0 && s.settings.sessions.BindDevice:
		return badSetting("--bind-device is for one host, and --host is set; --detect-theft works for several")
	case len(hosts) > 0 && s.settings.loginURL == "":
		return badSetting("--host needs a provider or --login-url")
	case len(hosts) == 0 && len(s.settings.providers) == 0 && s.settings.publicURL != "" && s.signer == nil:
		return badSetting("--public-url needs --issuer")
	case len(hosts) == 0 && len(s.settings.providers) == 0 && s.settings.publicURL == "":
		return nil
	case s.settings.publicURL == "":
		return badSetting("--public-url needs a URL, as there is a provider or another host: the one on which users log in")
	case domain != "" && domain != "localhost" && !strings.Contains(domain, "."):
		return badSetting("--cookie-domain needs a domain with a dot in it, or a browser would drop the cookie")
	}
	if s.public, err = s.settings.parseOrigin("--public-url", s.settings.publicURL); err != nil {
		return err
	}
	covered := func(st *vhost) bool {
		return domain != "" && strings.HasSuffix("."+(&url.URL{Host: st.host}).Hostname(), "."+domain)
	}
	if domain != "" && !covered(s.public) {
		return badSetting("--cookie-domain does not have the host of --public-url under it, so a browser would drop the cookie")
	}
	for _, host := range hosts {
		st, err := s.settings.parseOrigin("--host", host)
		if err != nil {
			return err
		}
		st.sharesCookie, s.sites[st.host] = covered(st), st
	}
	s.sites[s.public.host] = s.public
	return nil
}

// openSites gives each site its cookie.
func (s *Server) openSites() (err error) {
	cfg := s.settings.sessions
	cfg.NoRenew, cfg.Denied = noRenew, s.denied
	if s.public.sessions, err = httpsession.New(s.registry, cfg); err != nil {
		return err
	}
	cfg.CookieDomain, cfg.LoginURL = "", s.settings.loginURL
	if _, err = httpsession.New(s.registry, cfg); err != nil { // only checks the LoginURL, as denied does the redirects
		return err
	}
	cfg.LoginURL = ""
	s.hostOnly, err = httpsession.New(s.registry, cfg)
	for _, st := range s.sites {
		if st.sharesCookie {
			st.sessions = s.public.sessions
		}
		st.sessions = cmp.Or(st.sessions, s.hostOnly)
	}
	return err
}

// listedSite returns the site that a request was sent to, or nil.
func (s *Server) listedSite(r *http.Request) *vhost {
	host := strings.ToLower(hostOf(r))
	return cmp.Or(s.sites[host], s.sites[strings.TrimSuffix(host, ":443")], s.sites[strings.TrimSuffix(host, ":80")])
}

// siteOf takes any other host for the public one, as a proxy may have changed the name.
func (s *Server) siteOf(r *http.Request) *vhost { return cmp.Or(s.listedSite(r), s.public) }

func hostOf(r *http.Request) string {
	first, _, _ := strings.Cut(cmp.Or(r.Header.Get("X-Forwarded-Host"), r.Host), ",")
	return first
}

func (s *Server) ownsCookie(name string) bool {
	return s.public.sessions.OwnsCookie(name) || s.hostOnly.OwnsCookie(name) || name == s.arrivalCookie() ||
		slices.ContainsFunc(s.settings.providers, func(p *provider) bool { return p.client.OwnsCookie(name) })
}
