// Package serve is "rollcall serve": forward auth, login, introspection, revocation and
// webhooks, for services in any language. docs/serve.md is its manual.
package serve

import (
	"cmp"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
)

const maxAttributes = 64

// Server is one replica.
type Server struct {
	settings  *Settings
	log       *slog.Logger
	callers   callers
	receivers []receiver

	// Run sets these.
	redis    redis.UniversalClient
	registry *registry.Registry
	sessions *httpsession.Manager
	login    *openid.Client // nil without an issuer
}

// New completes the settings from the environment, and reads the secrets. It uses no
// network. Its errors are of the type [*SettingError].
func New(settings *Settings, env Environment) (_ *Server, err error) {
	if err := settings.fillFrom(env); err != nil {
		return nil, err
	}
	if err := cmp.Or(checkAddress("--listen", settings.listen), checkAddress("--private-listen", settings.privateListen)); err != nil {
		return nil, err
	}
	switch {
	case len(settings.attributes) > maxAttributes:
		return nil, badSetting("--attribute is given %d times; the most is %d", len(settings.attributes), maxAttributes)
	case slices.Contains(settings.attributes, ""):
		return nil, badSetting("--attribute is empty")
	case settings.webhookTimeout < time.Millisecond || settings.webhookTimeout > time.Hour:
		return nil, badSetting("--webhook-timeout must be from 1ms to 1h")
	}
	if err := cmp.Or(settings.completeLogin(env), settings.completeTrust()); err != nil {
		return nil, err
	}
	s := &Server{settings: settings, log: settings.Registry.Logger}
	if settings.Registry.KeyRing, err = env.keyRing(); err != nil {
		return nil, err
	}
	if s.callers, err = env.callers(); err != nil {
		return nil, err
	}
	if s.receivers, err = env.receivers(settings.webhooks); err != nil {
		return nil, err
	}
	return s, nil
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
	if s.registry, err = registry.New(client, s.settings.Registry); err != nil {
		return inFlags(err)
	}
	cfg := s.settings.sessions
	cfg.NoRenew = noRenew
	if s.sessions, err = httpsession.New(s.registry, cfg); err != nil {
		return inFlags(err)
	}
	if s.settings.login.Issuer != "" {
		if s.login, err = openid.New(s.registry, s.sessions, s.settings.login); err != nil {
			return inFlags(err)
		}
	}
	return nil
}

// proxyRoutes tell a client nothing but its own state, so no slip in a proxy's
// configuration can publish more.
func (s *Server) proxyRoutes() *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("/auth", s.forwardAuth(false))
	mux.Handle("/auth/redirect", s.forwardAuth(true))
	if s.login != nil {
		mountLogin(mux, s.login)
	}
	return mux
}

func (s *Server) privateRoutes(metrics http.Handler) *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("POST /introspect", s.tokenEndpoint(s.introspect))
	mux.Handle("POST /revoke", s.tokenEndpoint(s.revoke))
	mux.HandleFunc("GET /healthz", alive)
	mux.HandleFunc("GET /readyz", s.ready)
	mux.Handle("GET /metrics", metrics)
	return mux
}
