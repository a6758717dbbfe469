package httpsession

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Upstream describes a container, gateway or other layer that authenticates
// users before the app sees their requests.
type Upstream struct {
	// Login returns what that layer has established about a request, or false for
	// a visitor. It must not repeat anything that the client could forge. Required.
	Login func(*http.Request) (UpstreamLogin, bool)
	// Identity builds the identity for a new conversation, as does
	// [identity.Authenticator.CreateIdentity]. An unknown or disabled user gets
	// 403. Required.
	Identity func(ctx context.Context, userID string) (identity.Identity, error)
	// Ended answers a request whose conversation has ended and is not rebuilt. It
	// should end the upstream session, so that the user can log in again. The
	// reason is empty if it is no longer known. Default: 401.
	Ended func(w http.ResponseWriter, r *http.Request, reason registry.Reason)
	// MaxAge is how long after [UpstreamLogin.At] a conversation may still start.
	// Keep it below the idle timeout. Default: 5 minutes.
	MaxAge time.Duration
}

// UpstreamLogin is what an [Upstream] knows about a request.
type UpstreamLogin struct {
	// SessionID is the upstream session's id, and the conversation's key.
	SessionID string
	UserID    string
	// At is when the user authenticated. With it, only a recent login starts a
	// conversation, so a revoked one is never rebuilt. Without it, a revoked one
	// is refused for the registry's Retention, which must outlast the upstream session,
	// and [Manager.RequireRecentLogin] lets nobody through.
	At time.Time
}

// upstreamName is the user's name upstream, if the directory spells it otherwise.
const upstreamName = registry.Attr[string]("httpsession.upstream")

var errStaleLogin = fmt.Errorf("%w: the upstream login is too old to start a conversation", registry.ErrNotFound)

// WrapUpstream returns [Manager.Wrap] for users whom another layer has
// authenticated. It finds or creates the conversation under that layer's session
// id, sets no cookie, and replaces a conversation that is another user's.
//
// A conversation that was revoked, logged out or evicted is not
// rebuilt: [Upstream.Ended] answers. One that reached a deadline is, subject to
// [UpstreamLogin.At], except by a request of [Config.NoRenew]. To start again
// under the same id on purpose, call [registry.ConversationRegistry.Register].
func (m *Manager) WrapUpstream(u Upstream) (func(http.Handler) http.Handler, error) {
	switch {
	case u.Login == nil:
		return nil, errors.New("httpsession: Upstream.Login is nil")
	case u.Identity == nil:
		return nil, errors.New("httpsession: Upstream.Identity is nil")
	case u.MaxAge < 0:
		return nil, fmt.Errorf("httpsession: Upstream.MaxAge is %v; it must not be negative", u.MaxAge)
	}
	u.MaxAge = cmp.Or(u.MaxAge, 5*time.Minute)
	return func(next http.Handler) http.Handler {
		ordinary := m.Wrap(next)
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			login, ok := u.Login(r)
			if !ok || m.fromOtherOrigin(r) {
				ordinary.ServeHTTP(w, r)
				return
			}
			s, err := m.findOrCreate(r, u, login)
			if err != nil && hungUp(r) {
				s, err = m.findOrCreate(r.WithContext(context.WithoutCancel(r.Context())), u, login)
			}
			if err == nil {
				err = m.recordUse(r, s.conversation)
			}
			if err != nil {
				m.refuseUpstream(w, r, u, err)
				return
			}
			if !login.At.IsZero() {
				s.vouchedAt = login.At.UnixMilli()
			}
			m.serve(next, w, r, s, false)
		})
	}, nil
}

func (m *Manager) findOrCreate(r *http.Request, u Upstream, login UpstreamLogin) (state, error) {
	if login.SessionID == "" || login.UserID == "" {
		return state{}, errors.New("httpsession: Upstream.Login gave an empty SessionID or UserID")
	}
	ctx, renew, lookup := r.Context(), m.renews(r), m.conversations.Lookup
	if !renew {
		lookup = m.conversations.PeekKey
	}
	c, err := lookup(ctx, login.SessionID)
	reason, _ := registry.EndReason(err)
	switch {
	case err == nil && belongsTo(c, login.UserID):
		return state{conversation: c}, nil
	case err == nil: // another user's, to be replaced
	case !errors.Is(err, registry.ErrNotFound) || endedOnPurpose(reason):
		return state{}, err
	case !renew: // or a poll would undo every idle timeout
		return state{ended: endingOf(err)}, nil
	}
	if !login.At.IsZero() && time.Since(login.At) > u.MaxAge {
		return state{}, cmp.Or(err, errStaleLogin)
	}

	who, err := u.Identity(ctx, login.UserID)
	if err != nil {
		return state{}, err
	}
	opts := []registry.Option{m.device(r), registry.AuthenticatedAt(login.At)}
	if who.UserID != login.UserID {
		opts = append(opts, registry.WithAttributes(upstreamName.To(login.UserID)))
	}
	c, err = m.conversations.LookupOrRegister(ctx, login.SessionID, who, opts...)
	return state{conversation: c}, err
}

func belongsTo(c *registry.Conversation, name string) bool {
	if spelled, ok, _ := upstreamName.Get(c); ok {
		return spelled == name
	}
	return c.Identity.UserID == name
}

// endedOnPurpose leaves out ReasonReplaced, which a key shows for a moment while a
// parallel request moves it to the successor.
func endedOnPurpose(reason registry.Reason) bool {
	return reason == registry.ReasonRevoked || reason == registry.ReasonLogout || reason == registry.ReasonEvicted || reason == registry.ReasonStolen
}

// refusedByDirectory tells a verdict on the user from a failure to get one.
func refusedByDirectory(err error) bool {
	return errors.Is(err, identity.ErrUnknownUser) || errors.Is(err, identity.ErrDisabled) || errors.Is(err, identity.ErrInvalidCredentials)
}

func (m *Manager) refuseUpstream(w http.ResponseWriter, r *http.Request, u Upstream, err error) {
	if refusedByDirectory(err) || errors.Is(err, registry.ErrLimit) {
		m.deny(w, r, http.StatusForbidden, proof{})
		return
	}
	// A record that cannot be read may be that of a revocation, so it is not rebuilt either.
	s, err := m.absent(r.Context(), err)
	switch {
	case err != nil:
		m.unavailable(w, r, err)
	case u.Ended != nil:
		forbidCaching(w.Header())
		u.Ended(w, &m.begin(r, s, false).request, s.ended.reason)
	default:
		m.deny(w, &m.begin(r, s, false).request, http.StatusUnauthorized, proof{})
	}
}
