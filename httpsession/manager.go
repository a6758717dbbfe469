package httpsession

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"sync/atomic"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
)

// Manager carries conversations in cookies and bearer tokens. It is safe for
// concurrent use; make one and share it.
type Manager struct {
	settings
	warnedOfOrigin atomic.Bool
}

// settings is the part of a Manager that never changes.
type settings struct {
	visitKey      *Manager // in a request's context; [Manager.Unmarked] shares it
	cfg           Config
	conversations *registry.ConversationRegistry
	ports         *port.Jar[*registry.Conversation, registry.Option]
	crossOrigin   *http.CrossOriginProtection
	logger        *slog.Logger
	loginURL      *url.URL
	adoption      *adoption // or nil
	interval      int64     // between winning marks, in milliseconds; zero if this instance makes none

	// An anonymous conversation and a pending login have cookies of their own, so that
	// starting one in a slow request can never overwrite the cookie of a login. During
	// an impersonation, the real user's token waits in the actor's cookie.
	userCookie, visitorCookie, pendingCookie, actorCookie http.Cookie
}

// New returns a Manager. It logs through the registry's Logger, and leaves
// nothing to close.
func New(reg *registry.Registry, cfg Config) (*Manager, error) {
	if reg.Logger() == nil {
		return nil, errors.New("httpsession: the Registry is nil, or did not come from registry.New")
	}
	cookie, err := cfg.cookie()
	if err != nil {
		return nil, err
	}
	loginURL, err := cfg.loginURL()
	if err := cmp.Or(err, cfg.checkProxies(), cfg.checkTheft()); err != nil {
		return nil, err
	}
	cfg.TrustedProxies = slices.Clone(cfg.TrustedProxies)
	m := &Manager{settings: settings{
		cfg: cfg, conversations: reg.Conversations, ports: port.JarOf(reg), logger: reg.Logger(),
		crossOrigin: cmp.Or(cfg.CrossOrigin, http.NewCrossOriginProtection()),
		loginURL:    loginURL, userCookie: cookie, visitorCookie: cookie, pendingCookie: cookie, actorCookie: cookie,
		interval: cfg.interval().Milliseconds(),
	}}
	m.visitKey = m
	m.visitorCookie.Name += visitorSuffix
	m.pendingCookie.Name += pendingSuffix
	m.actorCookie.Name += actorSuffix
	return m, nil
}

// Wrap makes the request's conversation, if it has one, current for next: see
// [registry.FromContext]. It lets everyone through; the guards do not.
//
// A request without a token costs no call to Redis. If Redis cannot say whose a
// token is, next does not run and [Config.Unavailable] answers. A request whose client has
// hung up still reaches next, as it may be a logout. One from another origin has no
// conversation; see [Config.CrossOrigin], and also [Manager.FormField]. With [Config.DetectTheft] or
// [Config.BindDevice], a request whose cookies are out of date gets a 307 to its own URL, and next does not run.
//
// Where it finds a conversation, Wrap sets "Cache-Control: private", with no-store for a user's page.
// next may change that. Wrap leaves the ResponseWriter as it is, and a second Wrap inside the first does nothing.
func (m *Manager) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if m.visitOf(r) != nil {
			next.ServeHTTP(w, r)
			return
		} else if isFromDevice(r) {
			m.serveDevice(w, r)
			return
		}
		foreign := m.fromOtherOrigin(r)
		switch s, err := m.find(w, r, m.renews(r), foreign); {
		case err != nil:
			m.unavailable(w, r, err)
		case s.refusal == http.StatusTemporaryRedirect:
			m.askAgain(w, r)
		default:
			m.serve(next, w, r, s, foreign)
		}
	})
}

// EndReason says why the login that the client presented has ended, so that a
// page can say "you signed in elsewhere". It needs [Manager.Wrap] or a guard in
// front. [registry.EndReason] says for how long a reason is known.
func (m *Manager) EndReason(r *http.Request) (registry.Reason, bool) {
	reason := m.known(r).ended.reason
	return reason, reason != ""
}

// EndCause is [Manager.EndReason] for who ended the login. The note was not written for the
// user's eyes, so show it only if yours are.
func (m *Manager) EndCause(r *http.Request) (registry.Cause, bool) {
	if cause := m.known(r).ended.cause; cause != nil {
		return *cause, true
	}
	return registry.Cause{}, false
}

func (m *Manager) renews(r *http.Request) bool { return m.cfg.NoRenew == nil || !m.cfg.NoRenew(r) }

func hungUp(r *http.Request) bool { return errors.Is(r.Context().Err(), context.Canceled) }

func (m *Manager) logUnavailable(r *http.Request, err error) {
	if !hungUp(r) { // that is no fault
		m.logger.ErrorContext(r.Context(), "httpsession: cannot tell who the client is", "error", err)
	}
}

func (m *Manager) unavailable(w http.ResponseWriter, r *http.Request, err error) {
	m.logUnavailable(r, err)
	forbidCaching(w.Header())
	if m.cfg.Unavailable != nil {
		m.cfg.Unavailable(w, r, err)
		return
	}
	w.Header().Set("Retry-After", "1")
	writeStatus(w, http.StatusServiceUnavailable)
}

func writeStatus(w http.ResponseWriter, status int) { http.Error(w, http.StatusText(status), status) }
