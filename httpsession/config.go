package httpsession

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// Config sets up a [Manager]. The zero value is ready for production.
type Config struct {
	// CookieName names the cookie of a login. The others have "-visitor",
	// "-pending" or the like added, and a cookie's spare a dot and a tag. Default: "__Host-rollcall"; with CookieDomain,
	// "__Secure-rollcall"; with InsecureHTTP, "rollcall".
	CookieName string
	// CookieDomain shares the cookie with every host under a domain, any of which
	// can then read and replace it. Default: only the host that set it.
	CookieDomain string
	// SameSite says which requests from other sites carry the cookie.
	// Default: [http.SameSiteLaxMode]; with Partitioned, None.
	SameSite http.SameSite
	// Partitioned is for an app in another site's iframe. The browser keeps the
	// cookie apart for each site that embeds the app. Default: off.
	Partitioned bool
	// InsecureHTTP lets the cookie travel without TLS, for local development.
	InsecureHTTP bool
	// Bearer also accepts "Authorization: Bearer TOKEN". A request with such a
	// header is judged by it alone, but if that opens nothing, Login and Logout end
	// what its cookies do. Default: cookies only.
	Bearer bool

	// CrossOrigin has the origins that are trusted, and the routes that are exempt. Any other
	// request that a browser sends for another origin has no conversation, unless it is
	// a GET, HEAD or OPTIONS that opens no WebSocket, and a guard gives it 403. A WebSocket
	// is checked as a POST. Default: no origin is trusted.
	CrossOrigin *http.CrossOriginProtection
	// TrustedProxies are the networks whose X-Forwarded-For is believed, for a device's
	// address. A Unix socket counts as 127.0.0.1. Default: none, so the address is the peer's.
	TrustedProxies []netip.Prefix

	// DetectTheft ends a conversation as [registry.ReasonStolen] once two browsers use it. It is the interval
	// between the marks that show this, from a second to a day; five minutes suit most apps. The token of a
	// login then opens nothing without its browser's other cookies; see [Manager.ServiceToken]. Default: off.
	DetectTheft time.Duration
	// BindDevice makes a copy of the cookies useless within ten minutes, where the browser has Device Bound Session
	// Credentials. Other browsers get marks, every five minutes unless DetectTheft is set. [Manager.Wrap] must see the
	// requests for [DevicePath]. It does not go with CookieDomain or Partitioned. Default: off.
	BindDevice bool

	// NoRenew picks the requests that do not count as use, such as polls: they
	// leave the idle deadline where it is. It sees the request as the outermost
	// of this Manager's handlers does, so it holds wherever the route is mounted.
	// Default: every request renews.
	NoRenew func(*http.Request) bool
	// Device describes the client, at login and for the trail of each later request. There it gets the
	// request without its body, and should be quick. Long values are cut, and with TrustedProxies an
	// empty Address is filled in. Default: the User-Agent header and the client's IP address.
	Device func(*http.Request) registry.Device

	// LoginURL is where a guard sends a browser that has to log in, with the page
	// that it wanted in the parameter "next"; see [ReturnPath]. Default: no
	// redirect, but 401.
	LoginURL string
	// Denied writes a refusal, whose status is 401, 403, or 409 for a request from a page
	// that was made for another user. Default: the status, with its name as plain text.
	Denied func(w http.ResponseWriter, r *http.Request, status int)
	// Unavailable writes the response when it cannot be known who the client is,
	// as when Redis is down. The error has been logged. Write a 5xx status: a
	// proxy takes a 200 for a yes. Default: 503.
	Unavailable func(w http.ResponseWriter, r *http.Request, err error)
}

const (
	hostPrefix   = "__Host-"
	securePrefix = "__Secure-"

	visitorSuffix, pendingSuffix, actorSuffix = "-visitor", "-pending", "-actor"
)

// cookie returns the login's cookie, without a value.
func (cfg Config) cookie() (http.Cookie, error) {
	c := http.Cookie{
		Name: cfg.CookieName, Domain: cfg.CookieDomain, Path: "/",
		Secure: !cfg.InsecureHTTP, HttpOnly: true, SameSite: cfg.SameSite, Partitioned: cfg.Partitioned,
	}
	switch {
	case c.Name != "":
	case cfg.InsecureHTTP:
		c.Name = "rollcall"
	case c.Domain != "":
		c.Name = securePrefix + "rollcall"
	default:
		c.Name = hostPrefix + "rollcall"
	}
	if c.SameSite == 0 || c.SameSite == http.SameSiteDefaultMode {
		if c.SameSite = http.SameSiteLaxMode; c.Partitioned {
			c.SameSite = http.SameSiteNoneMode
		}
	}

	// A browser would drop these cookies without a word.
	switch {
	case c.SameSite < http.SameSiteLaxMode || c.SameSite > http.SameSiteNoneMode:
		return c, fmt.Errorf("httpsession: Config.SameSite is %d; it must be Lax, Strict or None", c.SameSite)
	case !c.Secure && (hasPrefixFold(c.Name, hostPrefix) || hasPrefixFold(c.Name, securePrefix)):
		return c, fmt.Errorf("httpsession: Config.CookieName %q needs TLS, and InsecureHTTP is set", c.Name)
	case !c.Secure && c.Partitioned:
		return c, errors.New("httpsession: Config.Partitioned needs TLS, and InsecureHTTP is set")
	case c.Partitioned && c.SameSite != http.SameSiteNoneMode:
		return c, errors.New("httpsession: Config.Partitioned needs SameSite None, or no iframe on another site gets the cookie")
	case !c.Secure && c.SameSite == http.SameSiteNoneMode:
		return c, errors.New("httpsession: Config.SameSite None needs TLS, and InsecureHTTP is set")
	case c.Domain != "" && hasPrefixFold(c.Name, hostPrefix):
		return c, fmt.Errorf("httpsession: Config.CookieName %q is for one host, and CookieDomain is set", c.Name)
	}
	if err := c.Valid(); err != nil {
		return c, fmt.Errorf("httpsession: Config.CookieName %q with CookieDomain %q: %w", c.Name, c.Domain, err)
	}
	return c, nil
}

// loginURL returns nil if there is none.
func (cfg Config) loginURL() (*url.URL, error) {
	if cfg.LoginURL == "" {
		return nil, nil
	}
	u, err := url.Parse(cfg.LoginURL)
	if err != nil {
		return nil, fmt.Errorf("httpsession: Config.LoginURL: %w", err)
	}
	absolute := (u.Scheme == "https" || u.Scheme == "http") && u.Host != ""
	if !absolute && !isLocalPath(cfg.LoginURL) {
		return nil, fmt.Errorf("httpsession: Config.LoginURL is %q; it must start with one slash, https:// or http://", u.Redacted())
	}
	return u, nil
}

func (cfg Config) checkProxies() error {
	for _, p := range cfg.TrustedProxies {
		switch {
		case !p.IsValid() || p.Addr().Is4In6():
			return fmt.Errorf("httpsession: Config.TrustedProxies has %q; write a network as 10.0.0.0/8 or fd00::/8", p)
		case p.Bits() == 0:
			return fmt.Errorf("httpsession: Config.TrustedProxies has %v, so every client could choose its own address", p)
		}
	}
	return nil
}

const shortestInterval, usualInterval, longestInterval = time.Second, 5 * time.Minute, 24 * time.Hour

func (cfg Config) interval() time.Duration {
	if cfg.DetectTheft == 0 && cfg.BindDevice {
		return usualInterval
	}
	return cfg.DetectTheft
}

func (cfg Config) checkTheft() error {
	switch {
	case cfg.DetectTheft != 0 && (cfg.DetectTheft < shortestInterval || cfg.DetectTheft > longestInterval):
		return fmt.Errorf("httpsession: Config.DetectTheft is %v; it must be from 1s to 24h", cfg.DetectTheft)
	case cfg.BindDevice && cfg.CookieDomain != "":
		return errors.New("httpsession: Config.BindDevice is for one host, and CookieDomain is set; DetectTheft works for several")
	case cfg.BindDevice && cfg.Partitioned:
		return errors.New("httpsession: Config.BindDevice does not go with Partitioned, as browsers bind no such cookie; DetectTheft does")
	}
	return nil
}

func hasPrefixFold(s, prefix string) bool {
	return len(s) >= len(prefix) && strings.EqualFold(s[:len(prefix)], prefix)
}
