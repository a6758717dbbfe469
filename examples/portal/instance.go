package main

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"time"

	"github.com/go-redis/redis_rate/v10"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/directory/htpasswd"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/registry"
)

const (
	adminRole = "admins"
	prefix    = "portal" // of the keys in Redis
	// ownKeys starts the portal's own, in a form that the ACL rule in docs/operations.md allows.
	ownKeys = prefix + ":{app}:"
)

// instance is one copy of the app. In production each is a process.
type instance struct {
	redis    redis.UniversalClient
	timeout  time.Duration // for the portal's own calls to Redis
	limiter  *redis_rate.Limiter
	reg      *registry.Registry
	sessions *httpsession.Manager
	history  *history.Log
	users    identity.Authenticator
	chain    login.Chain
	secrets  map[string]string // of the users who have a second factor
	metrics  http.Handler
	layout   layout
	logger   *slog.Logger
	stopping chan struct{} // closed to end the event streams
}

func newInstance(client redis.UniversalClient, o options, layout layout, logger *slog.Logger) (*instance, error) {
	in := &instance{
		redis: client, timeout: cmp.Or(o.opTimeout, defaultTimeout), limiter: redis_rate.NewLimiter(underPrefix{client}),
		layout: layout, logger: logger, stopping: make(chan struct{}),
	}

	users, err := htpasswd.Open(htpasswd.Config{
		PasswordFile: filepath.Join(o.config, "users"),
		GroupFile:    filepath.Join(o.config, "groups"),
		Logger:       logger,
	})
	if err != nil {
		return nil, err
	}
	in.users = identity.DirectoryAuthenticator{Directory: users}
	if layout.Demo {
		in.secrets = demoSecrets
	}
	modules := login.StandardModules(in.users)
	if in.chain, err = login.LoadChain(filepath.Join(o.config, "login.conf"), "portal", modules); err != nil {
		return nil, err
	}

	in.reg, err = registry.New(client, registry.Config{Prefix: prefix, MaxPerUser: 5, OpTimeout: o.opTimeout, Logger: logger})
	if err != nil {
		return nil, err
	}
	in.sessions, err = httpsession.New(in.reg, httpsession.Config{
		InsecureHTTP: true, // the demo has no TLS; leave this out in production
		LoginURL:     loginPage,
		DetectTheft:  o.detectTheft,
		BindDevice:   o.bindDevice,
		NoRenew:      func(r *http.Request) bool { return r.URL.Path == "/events" },
		Denied:       in.denied,
		Unavailable:  func(w http.ResponseWriter, r *http.Request, _ error) { in.refuse(w, r, errUnavailable) },
	})
	if err != nil {
		return nil, err
	}
	if in.history, err = history.New(in.reg, client, history.Config{}); err != nil {
		return nil, err
	}
	in.metrics, err = prometheusHandler(in.reg)
	return in, err
}

func (in *instance) routes() http.Handler {
	user, admin := in.sessions.RequireLogin, in.sessions.RequireRole(adminRole)
	confirmed := in.sessions.RequireMethod(identity.MethodPassword, recently)
	// Another site's form has no conversation. A login needs none, so it is checked here.
	sameOrigin := http.NewCrossOriginProtection()
	sameOrigin.SetDenyHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { in.refuse(w, r, errOtherSite) }))

	pages := http.NewServeMux()
	pages.HandleFunc("GET "+loginPage, in.showLogin)
	pages.Handle("POST "+loginPage, sameOrigin.Handler(http.HandlerFunc(in.logIn)))
	pages.HandleFunc("GET "+codePage, in.askForCode)
	pages.HandleFunc("POST "+codePage, in.logInWithCode)
	pages.Handle("GET "+stepUpPage, user(in.handle(inPerson(in.askToStepUp))))
	pages.Handle("POST "+stepUpPage, user(in.handle(inPerson(in.stepUp))))
	pages.HandleFunc("POST /logout", in.logOut)
	pages.HandleFunc("GET /events", in.events)
	pages.Handle("GET /{$}", user(in.handle(in.home)))
	pages.Handle("POST /note", user(in.handle(in.saveNote)))
	pages.Handle("GET /devices", user(in.handle(in.devices)))
	pages.Handle("POST /devices/sign-out", user(in.handle(inPerson(in.signOutDevice))))
	pages.Handle("GET /devices/sign-out-others", user(in.handle(inPerson(in.askToSignOutOthers))))
	pages.Handle("POST /devices/sign-out-others", user(in.handle(inPerson(in.signOutOthers))))
	pages.Handle("GET /activity", user(in.handle(in.activity)))
	pages.Handle("GET /security", confirmed(in.handle(in.security)))
	pages.Handle("GET /organisations", user(in.handle(in.organisations)))
	pages.Handle("POST /organisations/switch", user(in.handle(in.switchOrganisation)))
	pages.Handle("GET /organisations/sign-out", user(in.handle(inPerson(in.signOutOrganisation))))
	pages.Handle("POST /organisations/sign-out", user(in.handle(inPerson(in.signOutOrganisation))))
	pages.Handle("GET /admin", admin(in.handle(in.admin)))
	pages.Handle("GET /admin/sign-out", admin(in.handle(inPerson(in.askToSignOutUser))))
	pages.Handle("POST /admin/sign-out", admin(in.handle(inPerson(in.signOutUser))))
	pages.Handle("POST "+impersonatePath, admin(in.handle(inPerson(in.impersonate))))
	pages.HandleFunc("POST /admin/return", in.stopImpersonating) // no guard, as the impersonation may have ended
	pages.HandleFunc("GET "+problemPages, in.refused)
	pages.HandleFunc("GET /", func(w http.ResponseWriter, r *http.Request) { in.refuse(w, r, errNoPage) })

	// Only pages need the conversation. The rest works while Redis is down.
	mux := http.NewServeMux()
	mux.Handle("/", in.sessions.Wrap(pages))
	mux.HandleFunc("GET "+problemPages+string(errUnavailable), in.refused)
	mux.Handle("GET /static/", http.FileServerFS(static))
	mux.Handle("GET /metrics", in.metrics) // in production, on a port that is not public

	return http.MaxBytesHandler(mux, 64<<10)
}

// serve runs the web server, the logout listener and the history until ctx ends, and lets them
// finish what is under way.
func (in *instance) serve(ctx context.Context, l net.Listener) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	listener := &expiry.Listener{Registry: in.reg, Logout: func(ctx context.Context, e registry.Ended) error {
		in.audit(ctx, e.Conversation, "logout", "reason", e.Reason, "by", e.Cause.By, "note", e.Cause.Note)
		return in.chain.Logout(ctx, e.Identity)
	}}
	server := &http.Server{Handler: in.routes(), ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}

	// Neither may take an end before the other is known to want it too.
	if err := cmp.Or(listener.Enrol(ctx), in.history.Enrol(ctx)); err != nil && ctx.Err() == nil {
		return err
	}

	results := make(chan error, 3)
	go func() {
		defer cancel()
		results <- in.history.Run(ctx)
	}()
	go func() {
		defer cancel()
		results <- listener.Run(ctx)
	}()
	go func() {
		defer cancel()
		err := server.Serve(l)
		if errors.Is(err, http.ErrServerClosed) {
			err = nil
		}
		results <- err
	}()

	<-ctx.Done()
	close(in.stopping)
	grace, stop := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer stop()
	if server.Shutdown(grace) != nil { // a browser can hold a connection that it never uses
		server.Close()
	}
	return errors.Join(<-results, <-results, <-results)
}
