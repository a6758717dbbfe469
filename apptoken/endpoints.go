package apptoken

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/rollcall/rollcall/registry"
)

const maxForm = 16 << 10

// ServeToken is a token endpoint with the refresh grant of RFC 6749. An app can keep no secret, so any
// client_id will do. It answers invalid_grant if the user has to log in again, and 503 if the app should try again.
func (i *Issuer) ServeToken(w http.ResponseWriter, r *http.Request) {
	grant, ok := field(w, r, "grant_type")
	if !ok {
		return
	} else if grant != "refresh_token" {
		writeError(w, http.StatusBadRequest, "unsupported_grant_type", "the only grant is refresh_token")
		return
	}
	token, ok := field(w, r, "refresh_token")
	if !ok {
		return
	}
	tokens, err := i.Refresh(r.Context(), registry.Token(token), i.cfg.Device(r))
	switch reason, ended := registry.EndReason(err); {
	case ended:
		writeError(w, http.StatusBadRequest, "invalid_grant", "the conversation has ended: "+string(reason))
	case errors.Is(err, registry.ErrNotFound):
		writeError(w, http.StatusBadRequest, "invalid_grant", "the refresh token is unknown, or its conversation has ended")
	case err != nil:
		i.cannotTell(w, r, err)
	default:
		write(w, http.StatusOK, answer{string(tokens.Access), "Bearer", int64(tokens.ExpiresIn / time.Second), string(tokens.Refresh)})
	}
}

// ServeRevocation is a revocation endpoint of RFC 7009, by which an app logs out. It takes a refresh token, or an
// access token that has not expired, and ends the conversation.
func (i *Issuer) ServeRevocation(w http.ResponseWriter, r *http.Request) {
	given, ok := field(w, r, "token")
	if !ok {
		return
	}
	if strings.ContainsAny(given, " \t\r\n\"'=") { // a 200 would pass for a logout
		writeError(w, http.StatusBadRequest, "invalid_request", "nothing has ended; give the token alone, with no white space, quotes or Bearer")
		return
	}
	ctx, token := context.WithoutCancel(r.Context()), registry.Token(given)
	c, err := i.reg.Conversations.Peek(ctx, token)
	switch {
	case err == nil || errors.Is(err, registry.ErrRetired) || errors.Is(err, registry.ErrSealed):
		err = i.reg.Conversations.End(registry.NewContext(ctx, c), token.ID())
	case errors.Is(err, registry.ErrNotFound) || errors.Is(err, registry.ErrDamaged):
		err = i.Logout(ctx, token)
	}
	if err != nil {
		i.cannotTell(w, r, err)
	}
}

// field returns a field that a POSTed form has once. Otherwise it has answered.
func field(w http.ResponseWriter, r *http.Request, name string) (string, bool) {
	w.Header().Set("Cache-Control", "no-store")
	if r.PostForm == nil {
		r.Body = http.MaxBytesReader(w, r.Body, maxForm)
	}
	switch err := r.ParseForm(); {
	case r.Method != http.MethodPost:
		w.Header().Set("Allow", http.MethodPost)
		writeError(w, http.StatusMethodNotAllowed, "invalid_request", "the method must be POST")
	case err != nil:
		writeError(w, http.StatusBadRequest, "invalid_request", fmt.Sprintf("the body is no form of up to %d bytes", maxForm))
	case len(r.PostForm[name]) != 1 || r.PostForm.Get(name) == "":
		writeError(w, http.StatusBadRequest, "invalid_request", "give "+name+" once, in a body of type application/x-www-form-urlencoded")
	default:
		return r.PostForm.Get(name), true
	}
	return "", false
}

func (i *Issuer) cannotTell(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() == nil { // a client that hung up is no fault
		i.reg.Logger().ErrorContext(r.Context(), "apptoken: cannot answer for a token", "error", err)
	}
	w.Header().Set("Retry-After", "1")
	writeError(w, http.StatusServiceUnavailable, "temporarily_unavailable", "keep the token, and try again")
}

type answer struct {
	Access    string `json:"access_token"`
	Type      string `json:"token_type"`
	ExpiresIn int64  `json:"expires_in"`
	Refresh   string `json:"refresh_token"`
}

type refusal struct {
	Code        string `json:"error"`
	Description string `json:"error_description"`
}

func writeError(w http.ResponseWriter, status int, code, why string) {
	write(w, status, refusal{code, why})
}

func write[T answer | refusal](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
}
