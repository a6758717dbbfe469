package main

import (
	"context"
	"errors"
	"log/slog"
	"net/http"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

var errUnavailable = connect.NewError(connect.CodeUnavailable, "try again in a moment")

type app struct {
	reg      *registry.Registry
	sessions *httpsession.Manager
}

func newApp(reg *registry.Registry) (*app, error) {
	refusals := connecthttp.NewErrorWriter() // its Write fails only if the client has gone
	sessions, err := httpsession.New(reg, httpsession.Config{
		Bearer:       true,
		InsecureHTTP: true, // remove this once the app is behind TLS
		Denied: func(w http.ResponseWriter, r *http.Request, status int) {
			code := connect.CodeUnauthenticated
			switch status {
			case http.StatusForbidden:
				code = connect.CodePermissionDenied
			case http.StatusConflict:
				code = connect.CodeFailedPrecondition
			}
			_ = refusals.Write(w, r, connect.NewError(code, http.StatusText(status)))
		},
		Unavailable: func(w http.ResponseWriter, r *http.Request, _ error) {
			_ = refusals.Write(w, r, errUnavailable)
		},
	})
	if err != nil {
		return nil, err
	}
	return &app{reg, sessions}, nil
}

func (a *app) routes() http.Handler {
	server, procedures := connect.NewServer(a.endWithConversation), http.NewServeMux()
	registerAccounts(server, a)
	connecthttp.Mount(procedures, server)
	service := withExchange(procedures)

	guards := http.NewServeMux()
	guards.Handle("/", a.sessions.RequireLogin(service)) // any procedure that is not named below
	guards.Handle(signOutProcedure, a.sessions.RequireRole("admins")(service))
	for _, public := range []string{loginProcedure, issueTokenProcedure, logoutProcedure} {
		guards.Handle(public, a.sessions.Wrap(service))
	}
	return http.NewCrossOriginProtection().Handler(guards)
}

type exchangeKey struct{}

// exchange is the HTTP request that carries a call, and its response.
type exchange struct {
	w http.ResponseWriter
	r *http.Request
}

// withExchange goes inside Wrap or a guard, so that Login and Logout change the current conversation.
func withExchange(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), exchangeKey{}, exchange{w, r})))
	})
}

func exchangeOf(ctx context.Context) (http.ResponseWriter, *http.Request) {
	e := ctx.Value(exchangeKey{}).(exchange)
	return e.w, e.r
}

// Login is for a browser. It sets the cookie, and no script sees the token.
func (a *app) Login(ctx context.Context, form *structpb.Struct) (*emptypb.Empty, error) {
	fields := form.GetFields()
	who, ok := authenticate(fields["name"].GetStringValue(), fields["password"].GetStringValue())
	if !ok {
		return nil, connect.NewError(connect.CodeUnauthenticated, "wrong name or password")
	}
	w, r := exchangeOf(ctx)
	if _, err := a.sessions.Login(w, r, who); err != nil {
		return nil, fail(err)
	}
	return new(emptypb.Empty), nil
}

// IssueToken is Login for other clients, which send "Authorization: Bearer TOKEN".
func (a *app) IssueToken(ctx context.Context, form *structpb.Struct) (*wrapperspb.StringValue, error) {
	if _, err := a.Login(ctx, form); err != nil {
		return nil, err
	}
	w, r := exchangeOf(ctx)
	token, err := a.sessions.Token(w, r)
	if err != nil {
		return nil, fail(err)
	}
	w.Header().Del("Set-Cookie")
	return wrapperspb.String(string(token)), nil
}

func (a *app) Logout(ctx context.Context, _ *emptypb.Empty) (*emptypb.Empty, error) {
	if err := a.sessions.Logout(exchangeOf(ctx)); err != nil {
		return nil, fail(err)
	}
	return new(emptypb.Empty), nil
}

func (*app) WhoAmI(ctx context.Context, _ *emptypb.Empty) (*wrapperspb.StringValue, error) {
	conversation, _ := registry.FromContext(ctx) // behind a guard there always is one
	return wrapperspb.String(conversation.Identity.UserID), nil
}

// SignOut ends a user's conversations, and says how many there were.
func (a *app) SignOut(ctx context.Context, user *wrapperspb.StringValue) (*wrapperspb.Int64Value, error) {
	ended, err := a.reg.Conversations.EndUser(context.WithoutCancel(ctx), user.GetValue())
	if err != nil {
		return nil, fail(err)
	}
	return wrapperspb.Int64(int64(ended)), nil
}

// fail logs err, and keeps its text from the client.
func fail(err error) error {
	slog.Error("a call failed", "error", err)
	if errors.Is(err, registry.ErrUnavailable) {
		return errUnavailable
	}
	return connect.NewError(connect.CodeInternal, "the call failed")
}
