package recipes

import (
	"context"
	"net/http"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/rollcall/rollcall/grpcsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// All below is the Go of docs/grpc.md.

func newServer(reg *registry.Registry, creds credentials.TransportCredentials) (*grpc.Server, error) {
	sessions, err := grpcsession.New(reg, grpcsession.Config{
		Public: func(method string) bool { return method == "/grpc.health.v1.Health/List" },
	})
	if err != nil {
		return nil, err
	}
	return grpc.NewServer(grpc.Creds(creds),
		grpc.ChainUnaryInterceptor(sessions.Unary),
		grpc.ChainStreamInterceptor(sessions.Stream)), nil
}

var withProofs = grpcsession.Config{RequireProof: func(method string) grpcsession.Proof {
	return map[string]grpcsession.Proof{
		"/shop.Account/ChangePassword": {MaxAge: 5 * time.Minute},
		"/shop.Account/PayOut":         {Method: identity.MethodOneTimeCode, MaxAge: time.Minute},
	}[method]
}}

type account struct{ sessions *grpcsession.Interceptors }

func (s *account) Logout(ctx context.Context, _ *LogoutRequest) (*LogoutReply, error) {
	return &LogoutReply{}, s.sessions.Logout(ctx)
}

func dial(target string, creds credentials.TransportCredentials) (*grpc.ClientConn, error) {
	return grpc.NewClient(target, grpc.WithTransportCredentials(creds), grpc.WithPerRPCCredentials(grpcsession.Credentials{}))
}

func callAsUser(w http.ResponseWriter, r *http.Request, client grpc_health_v1.HealthClient) error {
	token, err := sessions.ServiceToken(w, r)
	if err != nil {
		return err
	}
	_, err = client.Check(grpcsession.WithToken(r.Context(), token), &grpc_health_v1.HealthCheckRequest{})
	return err
}
