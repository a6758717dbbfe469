package moving

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/alexedwards/scs/goredisstore"
	"github.com/alexedwards/scs/v2"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func fromSCS(old *scs.SessionManager, findUser func(context.Context, string) (identity.Identity, error)) httpsession.Adoption {
	return httpsession.Adoption{
		Read: func(r *http.Request) (httpsession.OldSession, error) {
			ctx := r.Context()
			s := httpsession.OldSession{
				ID:              old.Token(ctx),
				UserID:          old.GetString(ctx, "user"),
				AuthenticatedAt: time.UnixMilli(old.GetInt64(ctx, "loggedInAt")), // 0 is unknown
				Ends:            old.Deadline(ctx),
				EndsWithBrowser: !old.Cookie.Persist && !old.GetBool(ctx, "__rememberMe"),
				Options:         []registry.Option{registry.WithTimeouts(old.IdleTimeout, 0)},
			}
			if items := old.GetString(ctx, "cart"); items != "" {
				s.Attributes = []registry.Change{cart.To(items)}
			}
			return s, nil
		},
		Destroy:  func(_ http.ResponseWriter, r *http.Request) error { return old.Destroy(r.Context()) },
		Identity: findUser,
		MaxAge:   old.Lifetime,
		Cookie:   old.Cookie.Name,
	}
}

func finishSCS(ctx context.Context, sessions *httpsession.Manager, old *scs.SessionManager) (ended int, _ error) {
	return sessions.FinishAdoption(ctx, func(visit func(*http.Request) error) error {
		return old.Iterate(ctx, func(ctx context.Context) error { return visit(new(http.Request).WithContext(ctx)) })
	})
}

type scsLibrary struct {
	*scs.SessionManager
	released bool
}

func newSCS(t *testing.T, server *redistest.Server) library {
	old := scs.New()
	old.Store, old.Lifetime = goredisstore.NewWithPrefix(server.Admin(), t.Name()+":"), oldLifetime
	return scsLibrary{SessionManager: old}
}

// newIdlingSCS saves the session at every request.
func newIdlingSCS(t *testing.T, server *redistest.Server) library {
	l := newSCS(t, server).(scsLibrary)
	l.IdleTimeout = oldLifetime
	return l
}

func (l scsLibrary) adoption(findUser finder) httpsession.Adoption {
	a := fromSCS(l.SessionManager, findUser)
	if l.released { // that is the only difference
		a.Cookie = ""
	}
	return a
}

func (l scsLibrary) finish(ctx context.Context, sessions *httpsession.Manager) (int, error) {
	return finishSCS(ctx, sessions, l.SessionManager)
}

func (l scsLibrary) renew(_ http.ResponseWriter, r *http.Request) error {
	return l.RenewToken(r.Context())
}

func (l scsLibrary) wrap(h http.Handler) http.Handler { return l.LoadAndSave(h) }

func (l scsLibrary) user(r *http.Request) (string, error) {
	return l.GetString(r.Context(), "user"), nil
}

func (l scsLibrary) login(_ http.ResponseWriter, r *http.Request, user string, at int64) error {
	l.Put(r.Context(), "user", user)
	l.Put(r.Context(), "loggedInAt", at)
	return l.RenewToken(r.Context())
}

func (l scsLibrary) logout(_ http.ResponseWriter, r *http.Request) error {
	return l.Destroy(r.Context())
}

func (l scsLibrary) putCart(_ http.ResponseWriter, r *http.Request, items string) error {
	l.Put(r.Context(), "cart", items)
	return nil
}
