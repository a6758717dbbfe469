// Hello is the program of the README: a login, a guarded page and a logout handler,
// with nothing installed but Go.
package main

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"fmt"
	"html"
	"log"
	"net/http"
	"time"

	"github.com/rollcall/rollcall/devredis"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

func main() {
	ctx, password := context.Background(), rand.Text() // stands in for your table of users

	client, err := devredis.Start(ctx) // in production, your own go-redis client
	check(err)
	reg, err := registry.New(client, registry.Config{})
	check(err)
	sessions, err := httpsession.New(reg, httpsession.Config{LoginURL: "/login", InsecureHTTP: true}) // no TLS here
	check(err)

	// The logout handler. Every instance runs a listener, and one of them gets each end.
	listener := expiry.Listener{Registry: reg, Logout: func(_ context.Context, e registry.Ended) error {
		fmt.Printf("%q has left: %s\n", e.Identity.UserID, e.Reason)
		return nil
	}}
	go func() { check(listener.Run(ctx)) }()

	mux := http.NewServeMux()
	mux.Handle("GET /{$}", sessions.RequireLogin(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c, _ := registry.FromContext(r.Context()) // behind a guard there always is one
		fmt.Fprintf(w, `<p>Hello, %s.<form method="post" action="/logout"><button>Log out</button></form>`,
			html.EscapeString(c.Identity.UserID))
	})))
	mux.HandleFunc("GET /login", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `<p>alice's password:<form method="post"><input type="password" name="password"><button>Log in</button></form>`)
	})
	mux.HandleFunc("POST /login", func(w http.ResponseWriter, r *http.Request) {
		if subtle.ConstantTimeCompare([]byte(r.PostFormValue("password")), []byte(password)) != 1 {
			http.Error(w, "Wrong password.", http.StatusUnauthorized)
			return
		}
		_, err := sessions.Login(w, r, identity.Identity{UserID: "alice"})
		goHome(w, r, err)
	})
	mux.HandleFunc("POST /logout", func(w http.ResponseWriter, r *http.Request) { goHome(w, r, sessions.Logout(w, r)) })

	server := http.Server{Addr: "127.0.0.1:8080", Handler: http.NewCrossOriginProtection().Handler(mux), ReadTimeout: time.Minute}
	fmt.Printf("Open http://%s and log in with %s\n", server.Addr, password)
	check(server.ListenAndServe())
}

func goHome(w http.ResponseWriter, r *http.Request, err error) {
	if err != nil {
		log.Print(err)
		http.Error(w, "Please try again.", http.StatusServiceUnavailable)
		return
	}
	http.Redirect(w, r, "/", http.StatusSeeOther)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
