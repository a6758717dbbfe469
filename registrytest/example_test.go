package registrytest_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
)

func Example() {
	t := &exampleT{} // in a test, its *testing.T
	defer t.finish()
	ctx := context.Background()

	reg, server := registrytest.New(t, registry.Config{IdleTimeout: 30 * time.Minute})
	token, _, err := reg.Conversations.Create(ctx, identity.Identity{UserID: "alice"})
	if err != nil {
		log.Fatal(err)
	}

	server.Advance(29 * time.Minute)
	_, err = reg.Conversations.Get(ctx, token)
	fmt.Println(err)

	server.Advance(30 * time.Minute)
	_, err = reg.Conversations.Get(ctx, token)
	fmt.Println(err)
	// Output:
	// <nil>
	// rollcall: not found: the conversation has ended (idle)
}

func ExampleLogin() {
	t := &exampleT{} // in a test, its *testing.T
	defer t.finish()

	reg, _ := registrytest.New(t, registry.Config{})
	sessions, err := httpsession.New(reg, httpsession.Config{})
	if err != nil {
		log.Fatal(err)
	}
	page := sessions.RequireRole("admin")(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "for admins only")
	}))

	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/admin", nil)
	r = registrytest.Login(t, sessions, r, identity.Identity{UserID: "alice", Roles: []string{"admin"}})
	page.ServeHTTP(w, r)
	fmt.Println(w.Code, w.Body)
	// Output: 200 for admins only
}

// exampleT is as much of a test as an example needs.
type exampleT struct {
	testing.TB
	cleanups []func()
}

func (*exampleT) Helper()            {}
func (t *exampleT) Cleanup(f func()) { t.cleanups = append(t.cleanups, f) }

func (t *exampleT) finish() {
	for _, f := range t.cleanups {
		f()
	}
}
