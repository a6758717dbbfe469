package main

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"net/http"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// flow is a login that has gone to the provider. It waits in the browser's
// conversation, so any instance can finish it, and no other browser.
type flow struct{ State, Nonce, Verifier, Next string }

const pending = registry.Attr[flow]("oidc.flow")

var errNoFlow = errors.New("this browser has started no such login")

func (a *app) beginLogin(w http.ResponseWriter, r *http.Request) {
	f := flow{State: rand.Text(), Nonce: rand.Text(), Verifier: oauth2.GenerateVerifier(), Next: httpsession.ReturnPath(r)}
	c, err := a.sessions.Start(w, r, registry.WithTimeouts(10*time.Minute, 0))
	if err == nil {
		err = pending.Set(r.Context(), c, f)
	}
	if err != nil {
		a.fail(w, r, http.StatusServiceUnavailable, err)
		return
	}
	target := a.provider.oauth.AuthCodeURL(f.State, oidc.Nonce(f.Nonce), oauth2.S256ChallengeOption(f.Verifier))
	http.Redirect(w, r, target, http.StatusSeeOther)
}

func (a *app) finishLogin(w http.ResponseWriter, r *http.Request) {
	f, err := takeFlow(r)
	if err == nil {
		err = a.startConversation(w, r, grant{code: r.FormValue("code"), flow: f})
	}
	switch {
	case err == nil:
		http.Redirect(w, r, f.Next, http.StatusSeeOther)
	case errors.Is(err, errNoFlow), errors.Is(err, registry.ErrNotFound):
		a.fail(w, r, http.StatusBadRequest, err)
	case errors.Is(err, identity.ErrInvalidCredentials), errors.Is(err, identity.ErrDisabled):
		a.fail(w, r, http.StatusForbidden, err)
	default:
		a.fail(w, r, http.StatusServiceUnavailable, err)
	}
}

// takeFlow returns the flow that the request's state names, at most once.
func takeFlow(r *http.Request) (taken flow, err error) {
	c, ok := registry.FromContext(r.Context())
	if !ok {
		return flow{}, errNoFlow
	}
	_, err = pending.Update(r.Context(), c, func(f flow) (flow, error) {
		if f.State == "" || subtle.ConstantTimeCompare([]byte(f.State), []byte(r.FormValue("state"))) != 1 {
			return f, errNoFlow
		}
		taken = f
		return flow{}, nil
	})
	return taken, err
}

func (a *app) startConversation(w http.ResponseWriter, r *http.Request, g grant) error {
	if g.code == "" { // the user declined, or the provider did
		return identity.ErrInvalidCredentials
	}
	who, err := a.chain.Login(r.Context(), g)
	if err != nil {
		return err
	}
	opts := []registry.Option{registry.WithAttributes(pending.Unset())}
	if sid := who.Subject.Data[sessionIDKey]; sid != "" {
		opts = append(opts, registry.WithKey(sessionKey(sid)))
	}
	if _, err := a.sessions.Login(w, r, who, opts...); err != nil {
		// No conversation will end for this login, so undo it here.
		return errors.Join(err, a.chain.Logout(context.WithoutCancel(r.Context()), who))
	}
	return nil
}
