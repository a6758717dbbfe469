package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// cart is an attribute: a named, typed value that is kept with a conversation.
const cart = registry.Attr[[]string]("cart")

type shop struct {
	sessions *httpsession.Manager
	users    identity.Authenticator
}

func (s shop) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST /login", handle(s.logIn))
	mux.Handle("POST /logout", handle(s.logOut))
	mux.Handle("GET /cart", s.sessions.RequireLogin(handle(showCart)))
	mux.Handle("POST /cart", s.sessions.RequireLogin(handle(addToCart)))
	return http.NewCrossOriginProtection().Handler(mux) // other sites may not post forms here
}

func (s shop) logIn(w http.ResponseWriter, r *http.Request) (string, error) {
	name, password := identity.Username(r.PostFormValue("name")), identity.NewPassword(r.PostFormValue("password"))
	userID, err := s.users.ValidateUser(r.Context(), name, password)
	if err != nil {
		return "", err
	}
	who, err := s.users.CreateIdentity(r.Context(), userID)
	if err != nil {
		return "", err
	}
	_, err = s.sessions.Login(w, r, who) // starts the conversation and sets the cookie
	return "Welcome, " + who.UserID + ".", err
}

func (s shop) logOut(w http.ResponseWriter, r *http.Request) (string, error) {
	return "Goodbye.", s.sessions.Logout(w, r)
}

func showCart(_ http.ResponseWriter, r *http.Request) (string, error) {
	c, _ := registry.FromContext(r.Context()) // behind a guard there always is one
	items, _, err := cart.Get(c)
	return fmt.Sprintf("%s has %q", c.Identity.UserID, items), err
}

func addToCart(w http.ResponseWriter, r *http.Request) (string, error) {
	c, _ := registry.FromContext(r.Context())
	_, err := cart.Update(r.Context(), c, func(items []string) ([]string, error) {
		return append(items, r.PostFormValue("item")), nil
	})
	if err != nil {
		return "", err
	}
	return showCart(w, r)
}

// putBack is the logout handler. A real shop would return the items to its stock.
func putBack(_ context.Context, e registry.Ended) error {
	items, _, err := cart.Get(e.Conversation)
	if err != nil {
		return err // the listener will try again
	}
	fmt.Printf("%q has left (%s): putting back %q\n", e.Identity.UserID, e.Reason, items)
	return nil
}

// handle sends a handler's answer as plain text, or the status for its error.
func handle(h func(http.ResponseWriter, *http.Request) (string, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch text, err := h(w, r); {
		case err == nil:
			w.Header().Set("Content-Type", "text/plain; charset=utf-8")
			fmt.Fprintln(w, text)
		case errors.Is(err, identity.ErrInvalidCredentials), errors.Is(err, identity.ErrDisabled):
			http.Error(w, "Wrong name or password.", http.StatusUnauthorized)
		case errors.Is(err, registry.ErrNotFound): // the conversation ended during this request
			http.Error(w, "Please log in again.", http.StatusUnauthorized)
		case errors.Is(err, registry.ErrTooLarge):
			http.Error(w, "That does not fit in the cart.", http.StatusRequestEntityTooLarge)
		default:
			log.Print(err)
			http.Error(w, "Please try again.", http.StatusServiceUnavailable)
		}
	}
}
