package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"

	"github.com/labstack/echo/v5"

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

func (a *app) routes() *echo.Echo {
	router := echo.New()
	router.Use(echo.WrapMiddleware(http.NewCrossOriginProtection().Handler), echo.WrapMiddleware(a.sessions.Wrap))
	router.GET("/", a.greet)
	router.GET("/login", func(c *echo.Context) error { return c.HTML(http.StatusOK, loginForm()) })
	router.POST("/login", a.login)
	router.POST("/logout", a.logout)
	router.GET("/account", a.greet, echo.WrapMiddleware(a.sessions.RequireLogin))
	admin := router.Group("/admin", echo.WrapMiddleware(a.sessions.RequireRole("admins")))
	admin.POST("/sign-out/:user", a.signOut)
	return router
}

func (a *app) greet(c *echo.Context) error {
	name := "visitor"
	if conversation, ok := registry.FromContext(c.Request().Context()); ok && !conversation.Anonymous() {
		name = conversation.Identity.UserID
	}
	return c.HTML(http.StatusOK, greeting(name, a.sessions.FormField(c.Request())))
}

func (a *app) login(c *echo.Context) error {
	who, ok := authenticate(c.FormValue("name"), c.FormValue("password"))
	if !ok {
		return c.String(http.StatusUnauthorized, "Wrong name or password.")
	}
	if _, err := a.sessions.Login(c.Response(), c.Request(), who); err != nil {
		return fail(err)
	}
	return c.Redirect(http.StatusSeeOther, httpsession.ReturnPath(c.Request()))
}

func (a *app) logout(c *echo.Context) error {
	if err := a.sessions.Logout(c.Response(), c.Request()); err != nil {
		return fail(err)
	}
	return a.greet(c)
}

func (a *app) signOut(c *echo.Context) error {
	ended, err := a.reg.Conversations.EndUser(context.WithoutCancel(c.Request().Context()), c.Param("user"))
	if err != nil {
		return fail(err)
	}
	return c.String(http.StatusOK, fmt.Sprint("Conversations ended: ", ended))
}

// fail logs err, and keeps its text from the client.
func fail(err error) error {
	slog.Error("a request failed", "error", err)
	if errors.Is(err, registry.ErrUnavailable) {
		return echo.ErrServiceUnavailable
	}
	return echo.ErrInternalServerError
}
