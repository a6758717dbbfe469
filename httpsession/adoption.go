package httpsession

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
)

// Adoption describes the session library that an app is leaving. All but Cookie is required.
type Adoption struct {
	// Read returns the request's session as the old library has it now, or the zero value if
	// there is none. An error gives [Config.Unavailable], so do not return one for a bad cookie.
	Read func(*http.Request) (OldSession, error)
	// Destroy ends the request's session in the old library. It is called before the
	// response's first byte.
	Destroy func(http.ResponseWriter, *http.Request) error
	// Identity builds the identity for a new conversation, as does
	// [identity.Authenticator.CreateIdentity]. The session of an unknown or disabled
	// user is destroyed.
	Identity func(ctx context.Context, userID string) (identity.Identity, error)
	// MaxAge is the longest that any old session can last without being used. It is raised
	// if Read gives a session that has longer to go.
	MaxAge time.Duration
	// Cookie is the name of the old library's cookie. A request that has it and no session may
	// have crossed a change of the session's ID, so it is not taken for a logout at once.
	// Default: the cookie whose value is the session's ID, as with scs.
	Cookie string
}

// OldSession is what an [Adoption] knows about a request.
type OldSession struct {
	// ID is the old library's name for the session. Redis gets only a digest of it.
	ID string
	// UserID is empty for a visitor, and for a login that still lacks its second factor.
	UserID string
	// Attributes are copied once, when the session is adopted. A visitor gets a
	// conversation only if there are some.
	Attributes []registry.Change
	// AuthenticatedAt is when the user logged in, if the session has stored that. Do not derive it
	// from something that moves. It tells a session that has a new ID from a new login. Without it,
	// [Manager.RequireRecentLogin] asks for a new proof, and the session counts as older than
	// any revocation of its user and any conversation of its browser.
	AuthenticatedAt time.Time
	// Ends is when the session ends. Its conversation and cookie last until then, as with
	// [Manager.Remember], and are prolonged if it moves. A time in the past is an error.
	// Default: as with [Manager.Login].
	Ends time.Time
	// EndsWithBrowser keeps the cookie from outliving the browser, and the idle timeout
	// in force, though Ends is set.
	EndsWithBrowser bool
	// Options are for a user's conversation, such as [registry.WithTags].
	Options []registry.Option
}

// name tells one login from the next even if the library keeps the ID. It is empty for a visitor.
func (old OldSession) name() string {
	if old.UserID == "" {
		return ""
	}
	return fmt.Sprintf("%d %d %s%s", old.AuthenticatedAt.UnixMilli(), len(old.ID), old.ID, old.UserID)
}

// timed reports whether the session has stored the time of its login.
func (old OldSession) timed() bool { return old.AuthenticatedAt.Unix() > 0 }

// options are those of the session's conversation.
func (old OldSession) options() []registry.Option {
	var timeouts registry.Option
	remember := rememberedFor.Unset()
	switch left := max(time.Until(old.Ends), time.Second); {
	case old.Ends.IsZero():
	case old.EndsWithBrowser:
		timeouts = registry.WithTimeouts(0, left)
	default:
		timeouts, remember = registry.WithTimeouts(left, left), rememberedFor.To(left)
	}
	return append([]registry.Option{
		timeouts, registry.WithAttributes(old.Attributes...), registry.WithAttributes(remember), registry.AuthenticatedAt(old.AuthenticatedAt),
	}, old.Options...)
}

type adoption struct {
	Adoption
	sessions port.Sessions
	period   atomic.Pointer[period]
}

// period is the result of the latest call of BeginAdoption.
type period struct {
	adopter *registry.Adopter
	maxAge  time.Duration
	begun   time.Time
}

func (a *adoption) adopter() *registry.Adopter { return a.period.Load().adopter }

// NewAdopting is [New] for an app whose users are logged in through another library, while
// instances with and without Rollcall serve side by side. docs/migrating.md has the steps.
//
//   - A request with an old session gets a conversation and its cookie. The old session
//     stays, so the old instances still know the user.
//   - The conversation ends when a request shows that the old session has, or that it is another login's.
//     A session that only has a new ID keeps its conversation. [Manager.FinishAdoption] sees to
//     the logouts that no request has shown.
//   - When the conversation ends other than by a deadline, the old session is destroyed, and is
//     not adopted again. Nor is one whose user has been revoked.
//   - A login destroys the old session or, if that is the same user's, is tied to it in the same way.
//
// The old library's middleware goes outside this Manager's. A request with a bearer token is
// left to that alone. Unlike New, NewAdopting needs Redis to answer.
func NewAdopting(ctx context.Context, reg *registry.Registry, cfg Config, a Adoption) (*Manager, error) {
	m, err := New(reg, cfg)
	switch {
	case err != nil:
		return nil, err
	case a.Read == nil || a.Destroy == nil || a.Identity == nil:
		return nil, errors.New("httpsession: an Adoption needs Read, Destroy and Identity")
	case a.MaxAge < time.Second:
		return nil, fmt.Errorf("httpsession: Adoption.MaxAge is %v; it must be at least 1s", a.MaxAge)
	}
	adopter, err := m.conversations.BeginAdoption(ctx, a.MaxAge)
	if err != nil {
		return nil, fmt.Errorf("httpsession: begin to adopt sessions: %w", err)
	}
	m.adoption = &adoption{Adoption: a, sessions: port.Of(reg).Sessions()}
	m.adoption.period.Store(&period{adopter, a.MaxAge, time.Now()})
	return m, nil
}

// longestCookie is the longest that browsers keep one.
const longestCookie = 400 * 24 * time.Hour

// keepAdopting has ends and revocations recorded for as long as requests come, and kept for as
// long as old can last.
func (m *Manager) keepAdopting(ctx context.Context, old OldSession) {
	last := m.adoption.period.Load()
	next := period{last.adopter, last.maxAge, time.Now()}
	if left := min(time.Until(old.Ends), longestCookie); old.UserID != "" && left > last.maxAge+time.Second {
		next.maxAge = left + left/8 // so that sessions which are a little longer need no further call
	} else if time.Since(last.begun) < min(last.maxAge/4, 10*time.Minute) || !m.adoption.period.CompareAndSwap(last, new(next)) {
		return
	}
	var err error
	if next.adopter, err = m.conversations.BeginAdoption(ctx, next.maxAge); err != nil {
		m.logger.WarnContext(ctx, "httpsession: cannot extend the record of revocations", "error", err)
		return
	}
	for last = m.adoption.period.Load(); last.maxAge < next.maxAge && !m.adoption.period.CompareAndSwap(last, &next); {
		last = m.adoption.period.Load()
	}
}

// adopts reports whether the old library has a say in r.
func (m *Manager) adopts(r *http.Request) bool {
	if m.adoption == nil {
		return false
	}
	_, isBearer := m.bearer(r)
	return !isBearer
}

func (a *adoption) read(r *http.Request) (OldSession, error) {
	old, err := a.Read(r)
	if err != nil {
		return old, fmt.Errorf("httpsession: read the old session: %w", err)
	}
	if old.UserID != "" && old.ID == "" {
		return old, errors.New("httpsession: Adoption.Read gave a user and no ID; have the old library issue one before Login")
	}
	return old, nil
}

// cookieName returns that of the session's cookie, or "" if the request does not show it.
func (a *adoption) cookieName(r *http.Request, old OldSession) string {
	const shortestSecret = 20 // a shorter ID could be any cookie's value by chance
	if a.Cookie == "" && len(old.ID) >= shortestSecret {
		for _, c := range r.Cookies() {
			if c.Value == old.ID {
				return c.Name
			}
		}
	}
	return a.Cookie
}

func (a *adoption) destroy(w http.ResponseWriter, r *http.Request) error {
	forbidCaching(w.Header())
	if err := a.Destroy(w, r); err != nil {
		return fmt.Errorf("httpsession: destroy the old session: %w", err)
	}
	return nil
}
