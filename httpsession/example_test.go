package httpsession_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// demoRegistry stands in for registry.New on the app's Redis.
func demoRegistry() (reg *registry.Registry, stop func()) {
	server, err := miniredis.Run()
	if err != nil {
		log.Fatal(err)
	}
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	if reg, err = registry.New(client, registry.Config{}); err != nil {
		log.Fatal(err)
	}
	return reg, func() {
		client.Close()
		server.Close()
	}
}

func Example() {
	reg, stop := demoRegistry()
	defer stop()
	sessions, err := httpsession.New(reg, httpsession.Config{})
	if err != nil {
		log.Fatal(err)
	}

	mux := http.NewServeMux()
	mux.HandleFunc("POST /login", func(w http.ResponseWriter, r *http.Request) {
		who := identity.Identity{UserID: "alice"} // from a login.Chain
		if _, err := sessions.Login(w, r, who); err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
		}
	})
	mux.HandleFunc("POST /logout", func(w http.ResponseWriter, r *http.Request) {
		if err := sessions.Logout(w, r); err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
		}
	})
	mux.Handle("/me", sessions.RequireLogin(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c, _ := registry.FromContext(r.Context())
		fmt.Fprint(w, "Hello, ", c.Identity.UserID)
	})))
	server := httptest.NewTLSServer(http.NewCrossOriginProtection().Handler(sessions.Wrap(mux)))
	defer server.Close()

	browser := server.Client()
	browser.Jar, _ = cookiejar.New(nil)
	for _, path := range []string{"/login", "/me", "/logout", "/me"} {
		resp, err := browser.PostForm(server.URL+path, nil)
		if err != nil {
			log.Fatal(err)
		}
		body, _ := io.ReadAll(resp.Body)
		resp.Body.Close()
		fmt.Printf("%s %d %q\n", path, resp.StatusCode, body)
	}
	// Output:
	// /login 200 ""
	// /me 200 "Hello, alice"
	// /logout 200 ""
	// /me 401 "Unauthorized\n"
}

func ExampleManager_ForwardAuth() {
	reg, stop := demoRegistry()
	defer stop()
	sessions, err := httpsession.New(reg, httpsession.Config{Bearer: true})
	if err != nil {
		log.Fatal(err)
	}
	who := identity.Identity{UserID: "zoë@example.com", Roles: []string{"admins", "sales, north"}}
	token, _, err := reg.Conversations.Create(context.Background(), who)
	if err != nil {
		log.Fatal(err)
	}

	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/auth", nil)
	r.Header.Set("Authorization", "Bearer "+string(token))
	sessions.ForwardAuth(nil).ServeHTTP(w, r)
	fmt.Println(w.Code, w.Header().Get("Rollcall-User"), w.Header().Get("Rollcall-Roles"))
	// Output: 200 zo%C3%AB@example.com admins,sales%2C%20north
}

func ExampleReturnPath() {
	for _, target := range []string{"/login?next=/orders", "/login?next=https://elsewhere.example"} {
		fmt.Println(httpsession.ReturnPath(httptest.NewRequest(http.MethodGet, target, nil)))
	}
	// Output:
	// /orders
	// /
}
