package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"

	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/adaptor"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

type app struct {
	reg      *registry.Registry
	sessions *httpsession.Manager
}

func newApp(reg *registry.Registry) (*app, error) {
	sessions, err := httpsession.New(reg, httpsession.Config{
		LoginURL:     "/login",
		InsecureHTTP: true, // remove this once the app is behind TLS
	})
	if err != nil {
		return nil, err
	}
	return &app{reg, sessions}, nil
}

func (a *app) routes() *fiber.App {
	router := fiber.New()
	router.Use(adaptor.HTTPMiddleware(http.NewCrossOriginProtection().Handler), adaptor.HTTPMiddleware(a.sessions.Wrap))
	router.Get("/", a.greet)
	router.Get("/login", func(c fiber.Ctx) error { return page(c, loginForm()) })
	router.Post("/login", a.login)
	router.Post("/logout", a.logout)
	router.Get("/account", adaptor.HTTPMiddleware(a.sessions.RequireLogin), a.greet)
	admin := router.Group("/admin", adaptor.HTTPMiddleware(a.sessions.RequireRole("admins")))
	admin.Post("/sign-out/:user", a.signOut)
	return router
}

func (a *app) greet(c fiber.Ctx) error {
	name := "visitor"
	if conversation, ok := registry.FromContext(c); ok && !conversation.Anonymous() {
		name = conversation.Identity.UserID
	}
	return page(c, greeting(name, a.sessions.FormField(new(http.Request).WithContext(c))))
}

// withHTTP runs call with the request as net/http has it, and puts the cookies that
// it sets into fiber's response.
func withHTTP(c fiber.Ctx, call func(http.ResponseWriter, *http.Request) error) error {
	var callErr error
	err := adaptor.HTTPHandlerFunc(func(w http.ResponseWriter, r *http.Request) { callErr = call(w, r) })(c)
	return cmp.Or(err, callErr)
}

func (a *app) login(c fiber.Ctx) error {
	who, ok := authenticate(c.FormValue("name"), c.FormValue("password"))
	if !ok {
		return c.Status(http.StatusUnauthorized).SendString("Wrong name or password.")
	}
	var next string
	err := withHTTP(c, func(w http.ResponseWriter, r *http.Request) error {
		next = httpsession.ReturnPath(r) // first, as it parses the form in which Login looks for LoginField
		_, err := a.sessions.Login(w, r, who)
		return err
	})
	if err != nil {
		return fail(err)
	}
	return c.Redirect().Status(http.StatusSeeOther).To(next)
}

func (a *app) logout(c fiber.Ctx) error {
	if err := withHTTP(c, a.sessions.Logout); err != nil {
		return fail(err)
	}
	return a.greet(c)
}

func (a *app) signOut(c fiber.Ctx) error {
	ended, err := a.reg.Conversations.EndUser(c.Context(), strings.Clone(c.Params("user"))) // fiber reuses the bytes
	if err != nil {
		return fail(err)
	}
	return c.SendString(fmt.Sprint("Conversations ended: ", ended))
}

func page(c fiber.Ctx, html string) error {
	return c.Type("html", "utf-8").SendString(html)
}

// fail logs err, and keeps its text from the client.
func fail(err error) error {
	slog.Error("a request failed", "error", err)
	if errors.Is(err, registry.ErrUnavailable) {
		return fiber.ErrServiceUnavailable
	}
	return fiber.ErrInternalServerError
}
