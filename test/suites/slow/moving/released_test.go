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
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

// These are apps that have followed the guide of the last release.

func newReleasedSCS(t *testing.T, server *redistest.Server) library {
	l := newSCS(t, server).(scsLibrary)
	l.released = true
	return l
}

func newReleasedGorilla(t *testing.T, server *redistest.Server) library {
	l := newGorilla(t, server).(gorillaLibrary)
	l.released = true
	return l
}

func releasedFromGorilla(store *redistore.RediStore, findUser func(context.Context, string) (identity.Identity, error)) httpsession.Adoption {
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
