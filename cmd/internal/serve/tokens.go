package serve

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
)

// tokenEndpoint does what introspection and revocation share: it reads the form,
// and gives the token to answer only if a known caller sent it.
func (s *Server) tokenEndpoint(answer func(http.ResponseWriter, *http.Request, registry.Token)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		err := r.ParseForm()
		_, tooLarge := errors.AsType[*http.MaxBytesError](err)
		caller, known := s.callers.sender(r)
		switch form := r.PostForm; {
		case tooLarge:
			writeError(w, http.StatusRequestEntityTooLarge, "invalid_request", fmt.Sprintf("the body has more than %d bytes", maxBody))
		case err != nil:
			writeError(w, http.StatusBadRequest, "invalid_request", "the form is malformed")
		case !known:
			w.Header().Set("WWW-Authenticate", `Basic realm="rollcall"`)
			writeError(w, http.StatusUnauthorized, "invalid_client", "give a name and a secret from "+callersVariable)
		case len(form["token"]) != 1 || form.Get("token") == "":
			writeError(w, http.StatusBadRequest, "invalid_request", "give token once, in a body of type application/x-www-form-urlencoded")
		case len(form.Get("note")) > record.MaxNote:
			writeError(w, http.StatusBadRequest, "invalid_request", fmt.Sprintf("note has more than %d bytes", record.MaxNote))
		default:
			ctx := registry.WithCause(r.Context(), registry.Cause{By: "caller:" + caller, Note: form.Get("note")})
			answer(w, r.WithContext(ctx), registry.Token(form.Get("token")))
		}
	}
}

// introspection is an answer of RFC 7662. An inactive token's says nothing else.
type introspection struct {
	Active bool `json:"active"`
	*description
	Expires     int64 `json:"exp,omitempty"`
	LifetimeEnd int64 `json:"max_exp,omitempty"`
}

func (s *Server) introspect(w http.ResponseWriter, r *http.Request, token registry.Token) {
	find := s.registry.Conversations.Get
	switch r.PostForm.Get("renew") {
	case "", "true":
	case "false":
		find = s.registry.Conversations.Peek
	default:
		writeError(w, http.StatusBadRequest, "invalid_request", "renew is true or false")
		return
	}
	c, err := find(r.Context(), token)
	if err == nil { // only the caller knows where its client is
		err = c.UsedFrom(r.Context(), registry.Device{Address: r.PostForm.Get("address"), UserAgent: r.PostForm.Get("user_agent")})
	}
	switch {
	case err != nil && !s.opensNothing(r.Context(), err):
		s.cannotTell(w, r, err)
	case err != nil || c.Anonymous():
		writeJSON(w, http.StatusOK, introspection{})
	default:
		expires := c.Expires
		if own := c.TokenExpires(); !own.IsZero() && own.Before(expires) {
			expires = own
		}
		writeJSON(w, http.StatusOK, introspection{
			Active: true, description: s.describe(r.Context(), c),
			Expires: expires.Unix(), LifetimeEnd: c.Created.Add(c.Lifetime()).Unix(),
		})
	}
}

var tokenInText = regexp.MustCompile(record.TokenPattern)

// revoke answers as RFC 7009 says: 200 once the token opens nothing, whether or not it did. It
// refuses what names a conversation without being its token, as a 200 would pass for a logout.
func (s *Server) revoke(w http.ResponseWriter, r *http.Request, token registry.Token) {
	text := string(token)
	if _, public := record.ParseID(strings.TrimPrefix(strings.TrimSpace(text), "msg_")); public {
		writeError(w, http.StatusBadRequest, "unsupported_token_type",
			"that is a conversation's public ID, and nothing has ended; give its token, or run: rollcall revoke conversation ID")
		return
	}
	if found := tokenInText.FindString(text); found != "" && found != text {
		writeError(w, http.StatusBadRequest, "invalid_request", "nothing has ended; give the token alone, with no white space, quotes, cookie name or Bearer")
		return
	}
	ctx := context.WithoutCancel(r.Context()) // a revocation that has arrived is finished
	conversations := s.registry.Conversations
	_, err := conversations.Peek(ctx, token)
	if errors.Is(err, registry.ErrNotFound) && !genuine(err) {
		_, err = conversations.PeekPending(ctx, token)
	}
	if genuine(err) {
		err = conversations.End(ctx, token.ID())
	} else if errors.Is(err, registry.ErrNotFound) {
		err = s.apps.Logout(ctx, token)
	}
	if err != nil && !s.opensNothing(ctx, err) {
		s.cannotTell(w, r, err)
	}
}

// genuine reports whether a read proved the token, and not just its public ID. One
// that has ended counts, since the repeat of a revocation must wait for the replicas again.
func genuine(err error) bool {
	_, ended := registry.EndReason(err)
	return err == nil || ended || errors.Is(err, registry.ErrRetired) || errors.Is(err, registry.ErrSealed) || errors.Is(err, registry.ErrNoMoreTries)
}

// opensNothing tells an answer about a token from a failure to get one.
func (s *Server) opensNothing(ctx context.Context, err error) bool {
	if errors.Is(err, registry.ErrDamaged) {
		s.log.ErrorContext(ctx, "serve: a damaged conversation counts as none", "error", err)
		return true
	}
	return errors.Is(err, registry.ErrNotFound)
}

func (s *Server) cannotTell(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() == nil { // a caller that hung up is no fault
		s.log.ErrorContext(r.Context(), "serve: cannot answer for a token", "endpoint", r.Pattern, "error", err)
	}
	w.Header().Set("Retry-After", "1")
	writeError(w, http.StatusServiceUnavailable, "temporarily_unavailable", "the token's state is unknown; the log of rollcall serve has the cause")
}

// writeError writes the error of RFC 6749, section 5.2.
func writeError(w http.ResponseWriter, status int, code, why string) {
	writeJSON(w, status, map[string]string{"error": code, "error_description": why})
}

func writeJSON[T introspection | map[string]string](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the caller has gone
}
