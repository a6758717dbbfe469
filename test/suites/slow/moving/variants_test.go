package moving

import (
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

// startWith serves one handler on an instance that is moving.
func (f *fleet) startWith(cfg registry.Config, handler func(*httpsession.Manager) http.Handler) string {
	cfg.Prefix, cfg.Logger, cfg.OpTimeout = f.prefix, f.log.Logger(), time.Minute
	sessions, err := httpsession.NewAdopting(f.Context(), f.registry(cfg), httpsession.Config{InsecureHTTP: true}, f.lib.adoption(findUser))
	assert.OK(f.T, err)
	return f.serve(f.lib.wrap(sessions.Wrap(handler(sessions))))
}

func TestASecondFactorThatIsSentTwiceGivesOneLoginInBothLibraries(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		app := f.startWith(registry.Config{MaxPerUser: 1, OnLimit: registry.Reject}, func(sessions *httpsession.Manager) http.Handler {
			mux := http.NewServeMux()
			mux.Handle("/password", route(func(w http.ResponseWriter, r *http.Request) error {
				_, err := sessions.BeginLogin(w, r, identity.Identity{UserID: "alice"}, 0, registry.WithAttributes(cart.To("tea")))
				return err
			}))
			mux.Handle("/code", route(func(w http.ResponseWriter, r *http.Request) error {
				_, err := sessions.CompleteLogin(w, r, func(pending *registry.Conversation) (identity.Identity, error) {
					if r.FormValue("code") != "right" {
						return identity.Identity{}, errors.New("wrong")
					}
					return pending.Identity, f.oldLogin(w, r)
				}, registry.WithMethods("otp"))
				return err
			}))
			mux.Handle("/", sessions.RequireMethod("otp", time.Hour)(f.routes(sessions)))
			return mux
		})
		b := f.visitor()
		b.sees(app+"/password", "")
		b.sees(app+"/code?user=alice&code=wrong", "500 wrong\n")
		b.is("", f.old, f.moving)
		for range 2 { // their responses are lost
			b.with("rollcall-pending").sees(app+"/code?user=alice&code=right", "")
		}
		b.sees(app+"/code?user=alice&code=right", "")
		b.is("alice", app, f.old)
		b.sees(app+"/cart", "tea")
		f.conversations("alice", 1)
	})
}

// Such an app stores no login time, and its handlers save the session again once it is destroyed.
func TestAnAppThatLeavesItsLoginToTheOldLibraryCanLogInAgain(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		app := f.startWith(registry.Config{}, func(sessions *httpsession.Manager) http.Handler {
			mux := http.NewServeMux()
			mux.Handle("/login", route(f.oldLogin))
			mux.Handle("/logout", route(func(w http.ResponseWriter, r *http.Request) error {
				return errors.Join(sessions.Logout(w, r), f.lib.putCart(w, r, "a flash"))
			}))
			return mux
		})
		b := f.loggedIn("alice")
		b.sees(app+"/logout", "")
		b.sees(f.moving+"/cart", "a flash")
		b.sees(app+"/login?user=alice", "")
		b.is("alice", f.moving, f.old)

		assert.OK(f.T, f.admin.End(f.Context(), f.conversations("alice", 1)[0].ID))
		b.sees(app+"/login?user=alice", "") // this request destroys one session, and starts the next
		b.is("alice", f.moving, f.old)
	})
}

func TestAnAdoptionKeepsTheIdleTimeoutOfSCS(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		want := oldLifetime
		if old, ok := f.lib.(scsLibrary); ok {
			want, old.IdleTimeout = time.Hour, time.Hour
		}
		f.loggedIn("alice").is("alice", f.moving)
		if left := time.Until(f.conversations("alice", 1)[0].Expires); left > want+time.Second || left < want-10*time.Minute {
			f.Errorf("unused, the conversation lasts %v, want %v", left, want)
		}
	})
}

// Without a login time, gorilla/sessions gives the second login nothing that the first did not have.
func TestALoginThatLooksLikeOneThatEndedIsNotServedAsThePreviousUser(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.loggedIn("alice")
		b.is("alice", f.moving)
		b.sees(f.old+"/login?user=", "") // a logout that keeps the session
		b.sees(f.moving+"/login?user=bob", "")
		b.sees(f.old+"/login?user=alice", "")
		if who, _ := b.get(f.moving + "/who"); who != "alice" && who != "" {
			f.Errorf("alice is served as %s", who)
		}
		f.conversations("bob", 0)
	})
}

func TestAnAdoptedConversationDoesNotGiveWayAsAnUnusedLogin(t *testing.T) {
	eachLibrary(t, registry.Config{MaxPerUser: 1, OnLimit: registry.Reject}, func(f *fleet) {
		b := f.loggedIn("alice")
		b.is("alice", f.moving)
		f.visitor().sees(f.moving+"/login?user=alice", "500 "+registry.ErrLimit.Error()+"\n")
		b.is("alice", f.last)
	})
}
