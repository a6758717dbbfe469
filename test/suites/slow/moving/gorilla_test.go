package moving

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"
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

func fromGorilla(store *redistore.RediStore, keyPrefix string, longest time.Duration, findUser func(context.Context, string) (identity.Identity, error)) httpsession.Adoption {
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
			switch at := old.Values["loggedInAt"].(type) {
			case int64:
				s.AuthenticatedAt = time.UnixMilli(at)
			case float64: // from JSONSerializer
				s.AuthenticatedAt = time.UnixMilli(int64(at))
			}
			if items, ok := old.Values["cart"].(string); ok {
				s.Attributes = []registry.Change{cart.To(items)}
			}

			conn := store.Pool.Get() // only Redis knows the session's end
			defer conn.Close()
			left, err := redigo.Int64(conn.Do("PTTL", keyPrefix+old.ID))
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
		MaxAge:   longest,
		Cookie:   "session",
	}
}

func finishGorilla(ctx context.Context, sessions *httpsession.Manager, store *redistore.RediStore, keyPrefix string) (ended int, _ error) {
	return sessions.FinishAdoption(ctx, func(visit func(*http.Request) error) error {
		conn := store.Pool.Get()
		defer conn.Close()
		for cursor := ""; cursor != "0"; {
			var keys []string
			page, err := redigo.Values(conn.Do("SCAN", cmp.Or(cursor, "0"), "MATCH", keyPrefix+"*", "COUNT", 1000))
			if err == nil {
				_, err = redigo.Scan(page, &cursor, &keys)
			}
			if err != nil {
				return err
			}
			for _, key := range keys {
				cookie, err := securecookie.EncodeMulti("session", strings.TrimPrefix(key, keyPrefix), store.Codecs...)
				if err == nil {
					err = visit(&http.Request{Header: http.Header{"Cookie": {"session=" + cookie}}})
				}
				if err != nil {
					return err
				}
			}
		}
		return nil
	})
}

func loadGorilla(store *redistore.RediStore, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = store.Get(r, "session") // each later Get gives this session, and this error
		next.ServeHTTP(w, r)
	})
}

// gorillaLibrary keeps a session's ID through a login, as that library does.
type gorillaLibrary struct {
	*redistore.RediStore
	keyPrefix string
	released  bool
	// ownMaxAge, unless it is zero, is set in each session at its login.
	ownMaxAge time.Duration
}

func newGorilla(t *testing.T, server *redistest.Server) library {
	store, err := redistore.NewRediStore(4, "tcp", server.Addr(), "", "", []byte("0123456789abcdef0123456789abcdef"))
	assert.OK(t, err)
	t.Cleanup(func() { _ = store.Close() })
	store.SetMaxAge(int(oldLifetime / time.Second))
	return gorillaLibrary{RediStore: store, keyPrefix: "session_"}
}

// newJSONGorilla has changed the settings that bear on the recipe, and encrypts its cookie.
func newJSONGorilla(t *testing.T, server *redistest.Server) library {
	l := newGorilla(t, server).(gorillaLibrary)
	l.keyPrefix, l.Codecs = "shop:", securecookie.CodecsFromPairs(securecookie.GenerateRandomKey(32), securecookie.GenerateRandomKey(32))
	l.SetKeyPrefix(l.keyPrefix)
	l.SetSerializer(redistore.JSONSerializer{})
	return l
}

func (l gorillaLibrary) adoption(findUser finder) httpsession.Adoption {
	if l.released {
		return releasedFromGorilla(l.RediStore, findUser)
	}
	return fromGorilla(l.RediStore, l.keyPrefix, max(l.ownMaxAge, time.Duration(l.Options.MaxAge)*time.Second), findUser)
}

func (l gorillaLibrary) finish(ctx context.Context, sessions *httpsession.Manager) (int, error) {
	return finishGorilla(ctx, sessions, l.RediStore, l.keyPrefix)
}

// renew is what an app does by hand, as the library has no call for it.
func (l gorillaLibrary) renew(w http.ResponseWriter, r *http.Request) error {
	s, err := l.Get(r, "session")
	conn := l.Pool.Get()
	defer conn.Close()
	err = errors.Join(err, assert.ErrorOf(conn.Do("DEL", l.keyPrefix+s.ID)))
	s.ID = ""
	return errors.Join(err, s.Save(r, w))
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
	s.Options.MaxAge = cmp.Or(int(l.ownMaxAge/time.Second), s.Options.MaxAge)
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
