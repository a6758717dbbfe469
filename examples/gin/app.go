package main

import (
	"context"
	"errors"
	"net/http"

	"github.com/gin-gonic/gin"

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

// middleware adapts net/http middleware that leaves the ResponseWriter alone, as
// Rollcall's does. Unlike gin.WrapH, it stops the chain when a guard refuses.
func middleware(wrap func(http.Handler) http.Handler) gin.HandlerFunc {
	return func(c *gin.Context) {
		passed := false
		wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			passed, c.Request = true, r
			c.Next()
		})).ServeHTTP(c.Writer, c.Request)
		if !passed {
			c.Abort()
		}
	}
}

func (a *app) routes() *gin.Engine {
	router := gin.Default()
	router.Use(middleware(http.NewCrossOriginProtection().Handler), middleware(a.sessions.Wrap))
	router.GET("/", a.greet)
	router.GET("/login", func(c *gin.Context) { page(c, loginForm()) })
	router.POST("/login", a.login)
	router.POST("/logout", a.logout)
	router.GET("/account", middleware(a.sessions.RequireLogin), a.greet)
	admin := router.Group("/admin", middleware(a.sessions.RequireRole("admins")))
	admin.POST("/sign-out/:user", a.signOut)
	return router
}

func (a *app) greet(c *gin.Context) {
	name := "visitor"
	if conversation, ok := registry.FromContext(c.Request.Context()); ok && !conversation.Anonymous() {
		name = conversation.Identity.UserID
	}
	page(c, greeting(name, a.sessions.FormField(c.Request)))
}

func (a *app) login(c *gin.Context) {
	who, ok := authenticate(c.PostForm("name"), c.PostForm("password"))
	if !ok {
		c.String(http.StatusUnauthorized, "Wrong name or password.")
		return
	}
	if _, err := a.sessions.Login(c.Writer, c.Request, who); err != nil {
		fail(c, err)
		return
	}
	c.Redirect(http.StatusSeeOther, httpsession.ReturnPath(c.Request))
}

func (a *app) logout(c *gin.Context) {
	if err := a.sessions.Logout(c.Writer, c.Request); err != nil {
		fail(c, err)
		return
	}
	a.greet(c)
}

func (a *app) signOut(c *gin.Context) {
	ended, err := a.reg.Conversations.EndUser(context.WithoutCancel(c.Request.Context()), c.Param("user"))
	if err != nil {
		fail(c, err)
		return
	}
	c.String(http.StatusOK, "Conversations ended: %d", ended)
}

func page(c *gin.Context, html string) {
	c.Data(http.StatusOK, "text/html; charset=utf-8", []byte(html))
}

func fail(c *gin.Context, err error) {
	status := http.StatusInternalServerError
	if errors.Is(err, registry.ErrUnavailable) {
		status = http.StatusServiceUnavailable
	}
	_ = c.AbortWithError(status, err) // gin's logger prints it
}
