package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/pquerna/otp/totp"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

const (
	codePage = "/login/code"
	// keepCodeFor outlasts the 90 seconds in which totp.Validate accepts a code.
	keepCodeFor = 2 * time.Minute
)

// askForCode is the second step of a login, for a user who has an authenticator app.
func (in *instance) askForCode(w http.ResponseWriter, r *http.Request) {
	switch pending, err := in.sessions.PendingLogin(w, r); {
	case errors.Is(err, registry.ErrNoMoreTries):
		in.askAgain(w, r, loginPage, errTooManyCodes)
	case errors.Is(err, registry.ErrNotFound): // the login page sends on a user who has finished
		http.Redirect(w, r, withNext(loginPage, httpsession.ReturnPath(r)), http.StatusSeeOther)
	case err != nil:
		in.fail(w, r, err)
	default:
		form := takeForm(w, r)
		form.Hint = demoCode(pending.Identity.UserID)
		in.render(w, r, form.Status, "code", form)
	}
}

func (in *instance) logInWithCode(w http.ResponseWriter, r *http.Request) {
	c, _ := registry.FromContext(r.Context())
	switch err := in.completeLogin(w, r); {
	case errors.Is(err, registry.ErrNoMoreTries):
		in.askAgain(w, r, loginPage, errTooManyCodes)
	case err == nil, errors.Is(err, registry.ErrNotFound) && c.ProvedWithin(identity.MethodOneTimeCode, 0): // as in another tab
		markSignedIn(w)
		http.Redirect(w, r, httpsession.ReturnPath(r), http.StatusSeeOther)
	case errors.Is(err, registry.ErrNotFound):
		in.askAgain(w, r, loginPage, errLoginEnded)
	default:
		in.askAgain(w, r, codePage, err)
	}
}

func (in *instance) completeLogin(w http.ResponseWriter, r *http.Request) error {
	pending, err := in.sessions.PendingLogin(w, r)
	if err != nil {
		return err
	}
	// A pending login has five tries, but whoever has the password can start another.
	// This limit comes first, so that waiting for it uses up none of the five.
	if err := in.countAttempt(r.Context(), identity.MethodOneTimeCode, pending.Identity.UserID); err != nil {
		return err
	}
	code := strings.Join(strings.Fields(r.PostFormValue("code")), "") // apps show "123 456"
	_, err = in.sessions.CompleteLogin(w, r, func(*registry.Conversation) (identity.Identity, error) {
		err := in.spendCode(r.Context(), pending, code)
		if err == nil {
			in.resetAttempts(r.Context(), identity.MethodOneTimeCode, pending.Identity.UserID)
		}
		return pending.Identity, err
	}, registry.WithMethods(identity.MethodOneTimeCode))
	return err
}

// spendCode accepts a code for one pending login only. That one may show it again,
// as after a double click or a reload.
func (in *instance) spendCode(ctx context.Context, pending *registry.Conversation, code string) error {
	user := pending.Identity.UserID
	if secret := in.secrets[user]; secret == "" || !totp.Validate(code, secret) {
		return errWrongCode
	}
	ctx, cancel := context.WithTimeout(ctx, in.timeout)
	defer cancel()
	key := ownKeys + "code:" + code + ":" + user
	var spender *redis.StringCmd
	_, err := in.redis.Pipelined(ctx, func(p redis.Pipeliner) error {
		p.SetNX(ctx, key, string(pending.ID), keepCodeFor)
		spender = p.Get(ctx, key)
		return nil
	})
	if err != nil {
		return fmt.Errorf("%w: %w", errUnavailable, err)
	}
	if spender.Val() != string(pending.ID) {
		return errUsedCode
	}
	return nil
}
