package moving

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/boj/redistore"
	redigo "github.com/gomodule/redigo/redis"
	"github.com/gorilla/securecookie"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func fromGorilla(store *redistore.RediStore, findUser func(context.Context, string) (identity.Identity, error)) httpsession.Adoption {
	return httpsession.Adoption{
		Read: func(r *http.Request) (s httpsession.OldSession, _ error) {
			old, err := store.Get(r, "session")
			if bad, ok := errors.AsType[securecookie.Error](err); ok && bad.IsDecode() {
				return s, nil // a forged or outdated cookie
			} else if err != nil || len(old.Values) == 0 {
				return s, err
			}
			s.ID = old.ID
			s.UserID, _ = old.Values["user"].(string)
			if at, ok := old.Values["loggedInAt"].(int64); ok {
				s.AuthenticatedAt = time.UnixMilli(at)
			}
			if items, ok := old.Values["cart"].(string); ok {
				s.Attributes = []registry.Change{cart.To(items)}
			}

			conn := store.Pool.Get() // only Redis knows the session's end
			defer conn.Close()
			left, err := redigo.Int64(conn.Do("PTTL", "session_"+old.ID))
			s.Ends = time.Now().Add(time.Duration(left) * time.Millisecond)
			return s, err
		},
		Destroy: func(w http.ResponseWriter, r *http.Request) error {
			old, _ := store.Get(r, "session") // beside an error, it is an empty one
			clear(old.Values)
			old.Options.MaxAge = -1
			err := old.Save(r, w)
			old.ID, old.Options.MaxAge = "", store.Options.MaxAge // a later Save starts another
			return err
		},
		Identity: findUser,
		MaxAge:   time.Duration(store.Options.MaxAge) * time.Second,
	}
}

func loadGorilla(store *redistore.RediStore, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = store.Get(r, "session") // each later Get gives this session, and this error
		next.ServeHTTP(w, r)
	})
}

// gorillaLibrary keeps a session's ID through a login, as that library does.
type gorillaLibrary struct{ *redistore.RediStore }

func newGorilla(t *testing.T, server *redistest.Server) library {
	store, err := redistore.NewRediStore(4, "tcp", server.Addr(), "", "", []byte("0123456789abcdef0123456789abcdef"))
	assert.OK(t, err)
	t.Cleanup(func() { _ = store.Close() })
	store.SetMaxAge(int(oldLifetime / time.Second))
	return gorillaLibrary{store}
}

func (l gorillaLibrary) adoption(findUser finder) httpsession.Adoption {
	return fromGorilla(l.RediStore, findUser)
}

func (l gorillaLibrary) wrap(h http.Handler) http.Handler { return loadGorilla(l.RediStore, h) }

func (l gorillaLibrary) user(r *http.Request) (string, error) {
	s, err := l.Get(r, "session")
	user, _ := s.Values["user"].(string)
	return user, err
}

func (l gorillaLibrary) login(w http.ResponseWriter, r *http.Request, user string, at int64) error {
	s, err := l.Get(r, "session")
	s.Values["user"], s.Values["loggedInAt"] = user, at
	return errors.Join(err, s.Save(r, w))
}

func (l gorillaLibrary) logout(w http.ResponseWriter, r *http.Request) error {
	s, err := l.Get(r, "session")
	s.Options.MaxAge = -1
	return errors.Join(err, s.Save(r, w))
}

func (l gorillaLibrary) putCart(w http.ResponseWriter, r *http.Request, items string) error {
	s, err := l.Get(r, "session")
	s.Values["cart"] = items
	return errors.Join(err, s.Save(r, w))
}
