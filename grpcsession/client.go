package grpcsession

import (
	"context"

	"github.com/rollcall/rollcall/registry"
)

type outgoingKey struct{}

// WithToken returns a context whose calls are made as the user of token, on
// connections that have [Credentials]. An empty token makes them as nobody.
func WithToken(ctx context.Context, token registry.Token) context.Context {
	return context.WithValue(ctx, outgoingKey{}, token)
}

// Credentials sends the token that [WithToken] put in a call's context, and no
// other. Pass it to grpc.WithPerRPCCredentials, for a server that may be trusted
// with everything the user can do.
type Credentials struct {
	// InsecureNoTLS sends tokens without TLS, for local development or behind
	// a mesh that encrypts. Default: gRPC refuses such a connection.
	InsecureNoTLS bool
}

// GetRequestMetadata implements credentials.PerRPCCredentials.
func (Credentials) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	token, _ := ctx.Value(outgoingKey{}).(registry.Token)
	if token == "" {
		return nil, nil
	}
	return map[string]string{authorization: "Bearer " + string(token)}, nil
}

// RequireTransportSecurity implements credentials.PerRPCCredentials.
func (c Credentials) RequireTransportSecurity() bool { return !c.InsecureNoTLS }
