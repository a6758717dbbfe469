package registrytest

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Login returns a copy of r that is logged in as who. r may be for a handler, as from
// [httptest.NewRequest], or for a client to send to an [httptest.Server]. The two share a body.
//
// It calls [httpsession.Manager.Login] with opts, and gives the copy the cookies that a
// browser would then have. So each call is a new conversation, which replaces any that r had,
// and a login that is refused fails the test. To pass [httpsession.Manager.RequireMethod],
// add [registry.WithMethods].
func Login(t testing.TB, sessions *httpsession.Manager, r *http.Request, who identity.Identity, opts ...registry.Option) *http.Request {
	t.Helper()
	// r's form and its key for retries are for the handler under test.
	attempt, response := r.Clone(r.Context()), httptest.NewRecorder()
	attempt.PostForm = nil
	attempt.Header.Del("Idempotency-Key")
	if _, err := sessions.Login(response, attempt, who, opts...); err != nil {
		t.Fatalf("registrytest: log in as %q: %v", who.UserID, err)
	}

	cookies := r.Cookies()
	for _, set := range response.Result().Cookies() {
		cookies = slices.DeleteFunc(cookies, func(c *http.Cookie) bool { return c.Name == set.Name })
		if set.MaxAge >= 0 {
			cookies = append(cookies, set)
		}
	}
	loggedIn := r.Clone(r.Context())
	if loggedIn.Header == nil {
		loggedIn.Header = http.Header{}
	}
	loggedIn.Header.Del("Cookie")
	for _, c := range cookies {
		loggedIn.AddCookie(c)
	}
	if _, err := sessions.Token(httptest.NewRecorder(), loggedIn); errors.Is(err, registry.ErrUnavailable) { // or it would give way, as one that never arrived
		t.Fatalf("registrytest: log in as %q: %v", who.UserID, err)
	}
	return loggedIn
}
