package grpcsession

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/rollcall/rollcall/registry"
)

// errorDomain marks the google.rpc.ErrorInfo that carries a reason.
const errorDomain = "rollcall"

// EndReason returns, on a client, why its conversation ended, if the error of a
// call or a stream says so.
func EndReason(err error) (registry.Reason, bool) {
	for _, detail := range status.Convert(err).Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok && info.GetDomain() == errorDomain {
			return registry.Reason(strings.ToLower(info.GetReason())), true
		}
	}
	return "", false
}

// report returns the status for an error of the registry. The text of a failure,
// which may name a server, goes to the log alone.
func (i *Interceptors) report(call context.Context, err error) error {
	if call.Err() != nil {
		return status.FromContextError(call.Err()).Err()
	}
	if !errors.Is(err, registry.ErrNotFound) {
		i.logger.ErrorContext(call, "grpcsession: cannot tell who the caller is", "error", err)
	}
	return statusOf(err)
}

func statusOf(err error) error {
	if errors.Is(err, registry.ErrNotFound) || errors.Is(err, registry.ErrDamaged) {
		return unauthenticated(err)
	}
	return status.Error(codes.Unavailable, "the login cannot be checked at the moment")
}

func unauthenticated(cause error) error {
	reason, ok := registry.EndReason(cause)
	if !ok {
		return status.Error(codes.Unauthenticated, "not logged in")
	}
	s := status.New(codes.Unauthenticated, "the conversation has ended: "+string(reason))
	info := &errdetails.ErrorInfo{Domain: errorDomain, Reason: strings.ToUpper(string(reason))}
	if detailed, err := s.WithDetails(info); err == nil {
		s = detailed
	}
	return s.Err()
}
