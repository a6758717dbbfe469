package recipes

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/lock"
	"github.com/rollcall/rollcall/registry"
)

// All below is the Go of docs/recipes.md, in its order.

func signOutElsewhere(r *http.Request) (ended int, err error) {
	c, _ := registry.FromContext(r.Context()) // behind RequireRecentLogin
	return reg.Conversations.EndUser(context.WithoutCancel(r.Context()), c.Identity.UserID, c.ID)
}

const cart = registry.Attr[[]string]("cart")

func addToCart(w http.ResponseWriter, r *http.Request) error {
	c, err := sessions.Start(w, r)
	if err != nil {
		return err
	}
	_, err = cart.Update(r.Context(), c, func(items []string) ([]string, error) {
		return append(items, r.PostFormValue("item")), nil
	})
	return err
}

func guardRoutes(mux *http.ServeMux, page http.Handler) {
	mux.Handle("/password", sessions.RequireRecentLogin(5*time.Minute)(page))
	mux.Handle("/payouts", sessions.RequireMethod(identity.MethodOneTimeCode, time.Hour)(page))
}

func logIn(w http.ResponseWriter, r *http.Request) error {
	who, err := chain.Login(r.Context(), identity.Username(r.PostFormValue("name")), identity.NewPassword(r.PostFormValue("password")))
	if err != nil {
		return err
	}
	if c, ok := registry.FromContext(r.Context()); ok && c.Identity.UserID == who.UserID {
		_, err = sessions.Reauthenticate(w, r, who)
	} else {
		_, err = sessions.Login(w, r, who)
	}
	if err != nil {
		return errors.Join(err, chain.Logout(r.Context(), who))
	}
	return nil
}

func afterPassword(w http.ResponseWriter, r *http.Request, who identity.Identity) error {
	_, err := sessions.BeginLogin(w, r, who, 0) // or how long to remember the login for
	return err
}

func checkCode(w http.ResponseWriter, r *http.Request) error {
	_, err := sessions.CompleteLogin(w, r, func(pending *registry.Conversation) (identity.Identity, error) {
		if !validCode(pending.Identity.UserID, r.PostFormValue("code")) {
			return identity.Identity{}, identity.ErrInvalidCredentials
		}
		return pending.Identity, nil
	}, registry.WithMethods(identity.MethodOneTimeCode))
	return err
}

func switchOrganisation(w http.ResponseWriter, r *http.Request, user, organisation string) error {
	who := identity.Identity{UserID: user, Roles: rolesIn(user, organisation)}
	_, err := sessions.SetIdentityAndTags(w, r, who, "tenant:"+organisation)
	return err
}

func logInTo(w http.ResponseWriter, r *http.Request, who identity.Identity, organisation string) error {
	_, err := sessions.Login(w, r, who, registry.WithTags("tenant:"+organisation))
	return err
}

func signOut(ctx context.Context, organisation string) (ended int, err error) {
	return reg.Conversations.EndTagged(context.WithoutCancel(ctx), "tenant:"+organisation)
}

func logInBrowser(w http.ResponseWriter, r *http.Request, who identity.Identity, allowed int) error {
	_, err := sessions.Login(w, r, who, registry.WithLimit("browser", allowed, registry.Reject))
	return err // registry.ErrLimit if the user has that many
}

func impersonationRoutes(mux *http.ServeMux, customer func(*http.Request) identity.Identity) {
	mux.Handle("POST /impersonate", sessions.RequireRole("support")(handle(func(w http.ResponseWriter, r *http.Request) error {
		_, err := sessions.Impersonate(w, r, customer(r))
		return err
	})))
	mux.Handle("POST /stop", handle(sessions.StopImpersonating))
}

func banner(c *registry.Conversation) string {
	if actor, ok := c.Actor(); ok {
		return actor.UserID + ", you are acting as " + c.Identity.UserID
	}
	return ""
}

const grant = registry.Attr[Grant]("grant")

func refreshGrant(ctx context.Context, c *registry.Conversation) error {
	return lock.Do(context.WithoutCancel(ctx), reg, c, "refresh", 20*time.Second, func(ctx context.Context, fresh *registry.Conversation) error {
		g, _, err := grant.Get(fresh)
		if err != nil || time.Now().Before(g.Expires) {
			return err // another request has done it
		}
		if g, err = redeem(ctx, g.Refresh); err != nil {
			return err
		}
		return grant.Set(context.WithoutCancel(ctx), fresh, g)
	})
}

const flash = registry.Attr[string]("flash")

func saved(ctx context.Context, c *registry.Conversation) error { return flash.Set(ctx, c, "Saved.") }

func message(ctx context.Context, c *registry.Conversation) (string, error) {
	text, _, err := flash.Pop(ctx, c)
	return text, err
}
