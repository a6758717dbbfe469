package httpsession

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Adoption describes the session library that an app is leaving. All of it is required.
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
	// MaxAge is the longest that an old session can last without being used.
	MaxAge time.Duration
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
	// from something that moves. Without it, [Manager.RequireRecentLogin] asks for a new proof,
	// any revocation of the user counts as later than the login, and a login that keeps the ID
	// of one that has ended is undone.
	AuthenticatedAt time.Time
	// Ends is when the session ends. Its conversation and cookie last until then, as with
	// [Manager.Remember]. Default: as with [Manager.Login].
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
	adopter *registry.Adopter
	begun   atomic.Int64 // when BeginAdoption was last called, in Unix milliseconds
}

// NewAdopting is [New] for an app whose users are logged in through another library, while
// instances with and without Rollcall serve side by side. docs/migrating.md has the steps.
//
//   - A request with an old session gets a conversation and its cookie. The old session
//     stays, so the old instances still know the user.
//   - The conversation ends when a request shows that the old session has, or that it is another login's.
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
	m.adoption = &adoption{Adoption: a}
	m.adoption.begun.Store(time.Now().UnixMilli())
	if m.adoption.adopter, err = m.conversations.BeginAdoption(ctx, a.MaxAge); err != nil {
		return nil, fmt.Errorf("httpsession: begin to adopt sessions: %w", err)
	}
	return m, nil
}

// keepAdopting has revocations recorded for as long as requests come.
func (m *Manager) keepAdopting(ctx context.Context) {
	a, now := m.adoption, time.Now().UnixMilli()
	if last := a.begun.Load(); now-last < min(a.MaxAge/4, 10*time.Minute).Milliseconds() || !a.begun.CompareAndSwap(last, now) {
		return
	}
	if _, err := m.conversations.BeginAdoption(ctx, a.MaxAge); err != nil {
		m.logger.WarnContext(ctx, "httpsession: cannot extend the record of revocations", "error", err)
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

func (a *adoption) destroy(w http.ResponseWriter, r *http.Request) error {
	forbidCaching(w.Header())
	if err := a.Destroy(w, r); err != nil {
		return fmt.Errorf("httpsession: destroy the old session: %w", err)
	}
	return nil
}
