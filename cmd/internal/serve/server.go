// Package serve is "rollcall serve": forward auth, login, introspection, revocation, management and
// webhooks, for services in any language. docs/serve.md is its manual.
package serve

import (
	"cmp"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/apptoken"
	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/manage"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/servicejwt"
)

const maxAttributes = 64

// Server is one replica.
type Server struct {
	settings  *Settings
	log       *slog.Logger
	managers  callers
	callers   callers            // the managers too
	signer    *servicejwt.Signer // or nil
	receivers []receiver
	public    *vhost
	sites     map[string]*vhost // by host, the public one too
	// ownPages passes the requests that come from any of the sites.
	ownPages *http.CrossOriginProtection

	warnedOfHost   atomic.Bool
	warnedOfOrigin atomic.Int64 // the Unix minute
	largeUsers     struct {
		sync.Mutex
		told map[string]bool
	}

	// Run sets these.
	redis      redis.UniversalClient
	registry   *registry.Registry
	history    *history.Log // or nil
	apps       *apptoken.Issuer
	management http.Handler
	hostOnly   *httpsession.Manager // for the sites outside --cookie-domain
}

// New completes the settings from the environment, and reads the secrets. It uses no
// network. Its errors are of the type [*SettingError].
func New(settings *Settings, env Environment) (*Server, error) {
	s := &Server{settings: settings, log: settings.Registry.Logger}
	if err := s.configure(env); err != nil {
		return nil, settings.Locate(err)
	}
	settings.provider.lines = settings.lines
	for i, p := range settings.providers {
		err := s.completeProvider(p, env)
		if slices.ContainsFunc(settings.providers[:i], func(o *provider) bool { return o.cfg.Issuer == p.cfg.Issuer && o.cfg.ClientID == p.cfg.ClientID }) {
			err = badSetting("an earlier provider has the same --issuer and --client-id")
		}
		if err != nil {
			return nil, settings.locate(err, p.lines)
		}
	}
	return s, nil
}

func (s *Server) configure(env Environment) (err error) {
	settings := s.settings
	if err := settings.fillFrom(env); err != nil {
		return err
	}
	if err := cmp.Or(checkAddress("--listen", settings.listen), checkAddress("--private-listen", settings.privateListen)); err != nil {
		return err
	}
	switch {
	case len(settings.attributes) > maxAttributes:
		return badSetting("--attribute is given %d times; the most is %d", len(settings.attributes), maxAttributes)
	case slices.Contains(settings.attributes, ""):
		return badSetting("--attribute is empty")
	case settings.webhookTimeout < time.Millisecond || settings.webhookTimeout > time.Hour:
		return badSetting("--webhook-timeout must be from 1ms to 1h")
	}
	if err := settings.listProviders(); err != nil {
		return err
	}
	if s.signer, err = env.signer(strings.TrimSuffix(settings.publicURL, "/")); err != nil {
		return err
	}
	if err := s.completeSites(); err != nil {
		return err
	}
	if err := s.completeTrust(); err != nil {
		return err
	}
	if settings.Registry.KeyRing, err = env.KeyRing(); err != nil {
		return err
	}
	if s.callers, err = env.callers(callersVariable); err != nil {
		return err
	}
	if s.managers, err = env.callers(managersVariable); err != nil {
		return err
	}
	s.callers = append(s.callers, s.managers...)
	s.receivers, err = env.receivers(settings.webhooks)
	return err
}

// checkAddress wants a host, so that no slip opens a port to the network.
func checkAddress(flag, address string) error {
	host, port, _ := net.SplitHostPort(address)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil || host == "" {
		return badSetting("%s takes HOST:PORT, such as 127.0.0.1:4180, or 0.0.0.0:4180 for every interface", flag)
	}
	return nil
}

func (s *Server) open(client redis.UniversalClient) (err error) {
	s.redis = client
	if s.registry, err = registry.New(client, s.settings.Registry); err == nil {
		err = s.openSites()
	}
	if err == nil && s.settings.history != 0 {
		s.history, err = history.New(s.registry, client, history.Config{MaxAge: s.settings.history})
	}
	if err == nil {
		s.settings.apps.Device = s.public.sessions.Device
		s.apps, err = apptoken.New(s.registry, s.settings.apps)
	}
	if err == nil {
		s.management, err = manage.New(s.registry, manage.Config{Manager: s.managers.sender, Sessions: s.public.sessions, Apps: s.apps, History: s.history})
	}
	if err != nil {
		return s.settings.Locate(inFlags(err))
	}
	for _, p := range s.settings.providers {
		if p.client, err = openid.New(s.registry, s.public.sessions, p.cfg); err != nil {
			return s.settings.locate(inFlags(err), p.lines)
		}
	}
	return nil
}

// proxyRoutes tell a client nothing but its own state, so no slip in a proxy's
// configuration can publish more.
func (s *Server) proxyRoutes() http.Handler {
	mux := http.NewServeMux()
	// nginx does not pass on the page of a refusal, so it fetches these.
	mux.HandleFunc(deniedPath, s.noAccess)
	mux.HandleFunc(notLoggedInPath, notLoggedIn)
	mux.HandleFunc(againPath, unpackRedirect)
	mux.Handle(httpsession.DevicePath, s.public.sessions.Wrap(http.NotFoundHandler()))
	mux.HandleFunc(tokenPath, s.apps.ServeToken)
	mux.HandleFunc(revocationPath, s.apps.ServeRevocation)
	if s.signer != nil {
		mux.HandleFunc("GET "+keysPath, s.signer.ServeKeys)
	}
	if s.settings.loginURL != "" {
		s.mountLogin(mux)
	}
	return http.MaxBytesHandler(s.orForwardAuth(mux), maxBody)
}

func (s *Server) privateRoutes(metrics http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST /introspect", s.tokenEndpoint(s.introspect))
	mux.Handle("POST /revoke", s.tokenEndpoint(s.revoke))
	mux.HandleFunc("GET /healthz", alive)
	mux.HandleFunc("GET /readyz", s.ready)
	mux.Handle("GET /metrics", metrics)
	others := http.MaxBytesHandler(mux, maxBody)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/v1/") { // not by the mux, which would redirect for a name such as ".."
			s.management.ServeHTTP(w, r)
			return
		}
		others.ServeHTTP(w, r)
	})
}
