package grpcsession

import (
	"context"
	"errors"
	"log/slog"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Config sets up [Interceptors]. The zero value asks every call for a login.
// Methods are named in full, as in "/grpc.health.v1.Health/Check".
type Config struct {
	// Public picks the methods that anyone may call. A caller's conversation is
	// still current in them. Default: none.
	Public func(method string) bool
	// Allow decides whether a user may call a method that is not public.
	// Default: every user may.
	Allow func(method string, who identity.Identity) bool
	// RequireProof says what proof a method needs beyond a login: a recent one, or one of
	// a certain kind. A method that needs any is not public, whatever Public says.
	// See also [MissingProof]. Default: none.
	RequireProof func(method string) Proof
	// NoRenew picks the methods that do not count as use, such as polls.
	// Default: every call renews the idle deadline, and a stream as it opens.
	NoRenew func(method string) bool
	// Device describes the caller, for the conversation's trail. A service that only other services
	// call should return the zero value, which records nothing. Default: the peer's address and its user-agent.
	Device func(context.Context) registry.Device
}

// Interceptors authenticate the calls of a gRPC server. Install both
// [Interceptors.Unary] and [Interceptors.Stream].
type Interceptors struct {
	cfg           Config
	conversations *registry.ConversationRegistry
	logger        *slog.Logger
}

// New returns Interceptors. They log through the registry's Logger, and leave
// nothing to close.
func New(reg *registry.Registry, cfg Config) (*Interceptors, error) {
	if reg.Logger() == nil {
		return nil, errors.New("grpcsession: the Registry is nil, or did not come from registry.New")
	}
	if cfg.Device == nil {
		cfg.Device = peerDevice
	}
	return &Interceptors{cfg: cfg, conversations: reg.Conversations, logger: reg.Logger()}, nil
}

// Unary is a [grpc.UnaryServerInterceptor]. The handler finds the conversation
// with [registry.FromContext].
func (i *Interceptors) Unary(ctx context.Context, req any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
	ctx, _, err := i.admit(ctx, info.FullMethod)
	if err != nil {
		return nil, err
	}
	return handler(ctx, req)
}

// admit returns the handler's context and the conversation, which may be nil in
// a public method, or else the status that refuses the call.
func (i *Interceptors) admit(ctx context.Context, method string) (context.Context, *registry.Conversation, error) {
	var needed Proof
	if i.cfg.RequireProof != nil {
		needed = i.cfg.RequireProof(method)
	}
	inner, c, err := i.open(ctx, method)
	switch {
	case err != nil && !noLogin(err):
		return nil, nil, i.report(ctx, cannotTell, err)
	case needed == Proof{} && i.cfg.Public != nil && i.cfg.Public(method):
	case c.Anonymous():
		return nil, nil, unauthenticated(err)
	case needed != Proof{} && !c.ProvedWithin(needed.Method, needed.MaxAge):
		return nil, nil, needed.demand(ctx)
	case i.cfg.Allow != nil && !i.cfg.Allow(method, c.Identity):
		return nil, nil, status.Error(codes.PermissionDenied, "the user may not call this method")
	}
	return inner, c, nil
}

// open returns the handler's context even beside an error.
func (i *Interceptors) open(ctx context.Context, method string) (context.Context, *registry.Conversation, error) {
	token, err := presented(ctx)
	if token == "" {
		return ctx, nil, err
	}
	get := i.conversations.Get
	if i.cfg.NoRenew != nil && i.cfg.NoRenew(method) {
		get = i.conversations.Peek
	}
	// The call may be a logout, which must reach its handler though the caller has gone.
	c, err := get(context.WithoutCancel(ctx), token)
	if err == nil {
		if err = c.UsedFrom(context.WithoutCancel(ctx), i.cfg.Device(ctx)); err != nil {
			c = nil
		}
	}
	switch {
	case err == nil:
		ctx = registry.NewContext(withCaller(ctx, caller{token: token}), c)
	case errors.Is(err, registry.ErrDamaged):
		i.logger.ErrorContext(ctx, "grpcsession: a damaged conversation counts as none", "error", err)
	case errors.Is(err, registry.ErrSealed):
		i.logger.ErrorContext(ctx, "grpcsession: a conversation that the key ring does not open counts as none", "error", err)
		ctx = withCaller(ctx, caller{token: token, sealed: true})
	}
	return ctx, c, err
}
