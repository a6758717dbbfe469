package grpcsession_test

import (
	"context"
	"net"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/status"

	"github.com/rollcall/rollcall/grpcsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

type duplex = pb.TestService_FullDuplexCallServer

// service answers with its functions. The defaults say who the caller is.
type service struct {
	pb.UnimplementedTestServiceServer
	unary  func(context.Context) (string, error)
	stream func(duplex) error
}

func whoIs(ctx context.Context) string {
	if c, ok := registry.FromContext(ctx); ok {
		return "user:" + c.Identity.UserID
	}
	return "nobody"
}

func (s service) UnaryCall(ctx context.Context, _ *pb.SimpleRequest) (*pb.SimpleResponse, error) {
	if s.unary == nil {
		return &pb.SimpleResponse{Username: whoIs(ctx)}, nil
	}
	text, err := s.unary(ctx)
	return &pb.SimpleResponse{Username: text}, err
}

// FullDuplexCall greets the caller before it runs s.stream.
func (s service) FullDuplexCall(stream duplex) error {
	if err := stream.Send(message([]byte(whoIs(stream.Context())))); err != nil || s.stream == nil {
		return err
	}
	return s.stream(stream)
}

func message(body []byte) *pb.StreamingOutputCallResponse {
	return &pb.StreamingOutputCallResponse{Payload: &pb.Payload{Body: body}}
}

// cluster is the registry of the servers, and another instance's.
type cluster struct {
	t     *testing.T
	reg   *registry.Registry
	other *registry.ConversationRegistry
	log   *testenv.Log
}

func newCluster(t *testing.T, open func(registry.Config) *registry.Registry) cluster {
	log := new(testenv.Log)
	cfg := registry.Config{Logger: log.Logger(), OpTimeout: testenv.Patience}
	return cluster{t, open(cfg), open(cfg).Conversations, log}
}

func onMiniredis(t *testing.T) (cluster, *registrytest.Server) {
	_, server := registrytest.New(t, registry.Config{})
	return newCluster(t, func(cfg registry.Config) *registry.Registry { return server.NewRegistry(t, cfg) }), server
}

func onRedis(t *testing.T) (cluster, *redistest.Server) {
	server := redistest.Start(t)
	return newCluster(t, func(cfg registry.Config) *registry.Registry {
		return assert.Must(registry.New(server.NewClient(t), cfg))
	}), server
}

func onBoth(t *testing.T, test func(*testing.T, cluster)) {
	t.Parallel()
	t.Run("miniredis", func(t *testing.T) {
		c, _ := onMiniredis(t)
		test(t, c)
	})
	t.Run("redis", func(t *testing.T) {
		c, _ := onRedis(t)
		test(t, c)
	})
}

// serve starts a server on loopback, and returns a client that sends tokens.
func (c cluster) serve(cfg grpcsession.Config, s service, before ...grpc.StreamServerInterceptor) pb.TestServiceClient {
	sessions := assert.Must(grpcsession.New(c.reg, cfg))
	return c.start(s, grpc.UnaryInterceptor(sessions.Unary), grpc.ChainStreamInterceptor(append(before, sessions.Stream)...))
}

func (c cluster) start(s service, opts ...grpc.ServerOption) pb.TestServiceClient {
	server := grpc.NewServer(opts...)
	pb.RegisterTestServiceServer(server, s)
	l := assert.Must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = server.Serve(l) }()
	c.t.Cleanup(server.Stop)
	conn := assert.Must(grpc.NewClient("passthrough:///"+l.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithPerRPCCredentials(grpcsession.Credentials{InsecureNoTLS: true})))
	c.t.Cleanup(func() { conn.Close() })
	return pb.NewTestServiceClient(conn)
}

func (c cluster) as(token registry.Token) context.Context {
	ctx, cancel := context.WithTimeout(c.t.Context(), testenv.Patience)
	c.t.Cleanup(cancel)
	return grpcsession.WithToken(ctx, token)
}

func (c cluster) logIn(user string, opts ...registry.Option) (registry.Token, *registry.Conversation) {
	token, conv, err := c.other.Create(c.t.Context(), identity.Identity{UserID: user}, opts...)
	assert.Check(err)
	return token, conv
}

// outcome is text, or else the code of err and any reason.
func outcome(text string, err error) string {
	if reason, ok := grpcsession.EndReason(err); ok {
		return status.Code(err).String() + " " + string(reason)
	} else if status.Code(err) != codes.OK {
		return status.Code(err).String()
	}
	return text
}

func call(ctx context.Context, client pb.TestServiceClient) string {
	resp, err := client.UnaryCall(ctx, &pb.SimpleRequest{})
	return outcome(resp.GetUsername(), err)
}

func next(stream pb.TestService_FullDuplexCallClient) string {
	resp, err := stream.Recv()
	return outcome(string(resp.GetPayload().GetBody()), err)
}

// wantBoth checks a unary call and a stream.
func wantBoth(ctx context.Context, t *testing.T, client pb.TestServiceClient, want string) {
	t.Helper()
	assert.Equal(t, "unary", call(ctx, client), want)
	assert.Equal(t, "stream", next(assert.Must(client.FullDuplexCall(ctx))), want)
}
