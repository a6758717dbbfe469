package grpcsession_test

import (
	"context"
	"errors"
	"io"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/rollcall/rollcall/grpcsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestMain(m *testing.M) {
	// After a server is killed, go-redis sleeps between dials even when closed.
	const pool = "github.com/redis/go-redis/v9/internal/pool.(*ConnPool)."
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction(pool+"tryDial"), goleak.IgnoreAnyFunction(pool+"dialConn"))
}

// open returns a stream whose greeting has arrived.
func open(ctx context.Context, t *testing.T, client pb.TestServiceClient) pb.TestService_FullDuplexCallClient {
	t.Helper()
	stream := assert.Must(client.FullDuplexCall(ctx))
	assert.Equal(t, "greeting", next(stream), "user:alice")
	return stream
}

func receive(s duplex) error {
	_, err := s.Recv()
	return err
}

func TestAStreamEndsWhileItsHandlerIsBlockedInRecv(t *testing.T) {
	onBoth(t, func(t *testing.T, c cluster) {
		told := make(chan string, 1)
		client := c.serve(grpcsession.Config{}, service{stream: func(s duplex) error {
			err := receive(s)
			reason, _ := registry.EndReason(context.Cause(s.Context()))
			told <- outcome("", err) + ", " + outcome("", s.Send(message(nil))) + ", " + string(reason)
			return nil
		}})
		token, _ := c.logIn("alice")
		stream := open(c.as(token), t, client)
		assert.Must(c.other.EndUser(t.Context(), "alice"))
		assert.Equal(t, "client", next(stream), "Unauthenticated revoked")
		assert.Equal(t, "Recv, Send and the context", testenv.Receive(t, "the handler", told), "Unauthenticated revoked, Unauthenticated revoked, revoked")
	})
}

func TestAStreamEndsWhileItsHandlerIsBlockedInSend(t *testing.T) {
	onBoth(t, func(t *testing.T, c cluster) {
		full, told := make(chan struct{}), make(chan error, 1)
		client := c.serve(grpcsession.Config{}, service{stream: func(s duplex) error {
			err := s.Send(message(make([]byte, 1<<20))) // more than the window of a client that does not read
			close(full)
			for err == nil {
				err = s.Send(message(make([]byte, 1<<20)))
			}
			told <- err
			return err
		}})
		token, conv := c.logIn("alice")
		open(c.as(token), t, client)
		testenv.Receive(t, "the handler", full)
		assert.Check(c.other.End(t.Context(), conv.ID))
		assert.Equal(t, "Send", outcome("", testenv.Receive(t, "the handler", told)), "Unauthenticated logout")
	})
}

func TestAStreamEndsWhateverItsHandlerDoes(t *testing.T) {
	onBoth(t, func(t *testing.T, c cluster) {
		for name, handler := range map[string]func(duplex) error{
			"ignores its context": func(duplex) error { <-t.Context().Done(); return nil },
			"returns nil":         func(s duplex) error { <-s.Context().Done(); return nil },
			"returns ctx.Err":     func(s duplex) error { <-s.Context().Done(); return s.Context().Err() },
		} {
			token, conv := c.logIn("alice")
			stream := open(c.as(token), t, c.serve(grpcsession.Config{}, service{stream: handler}))
			assert.Check(c.other.End(t.Context(), conv.ID))
			assert.Equal(t, name, next(stream), "Unauthenticated logout")
		}
	})
}

func TestAStreamEndsAtTheDeadline(t *testing.T) {
	c, server := onMiniredis(t)
	token, _ := c.logIn("alice")
	stream := open(c.as(token), t, c.serve(grpcsession.Config{}, service{stream: receive}))
	server.Advance(time.Hour)
	assert.Equal(t, "client", next(stream), "Unauthenticated idle")
}

func TestAStreamThatOutlivesRedisEndsAsUnavailable(t *testing.T) {
	t.Parallel()
	c, server := onRedis(t)
	client := c.serve(grpcsession.Config{}, service{stream: receive})
	token, _ := c.logIn("alice", registry.WithTimeouts(4*time.Second, 0))
	stream := open(c.as(token), t, client)
	server.Kill()
	assert.Equal(t, "client", next(stream), "Unavailable")
}

func TestALiveStreamPassesMessagesTrailersAndErrors(t *testing.T) {
	c, _ := onMiniredis(t)
	client := c.serve(grpcsession.Config{}, service{stream: func(s duplex) error {
		for {
			req, err := s.Recv()
			if errors.Is(err, io.EOF) {
				assert.Check(grpc.SetTrailer(s.Context(), metadata.Pairs("left", "behind")))
				return status.Error(codes.Aborted, "the handler's own")
			}
			assert.Check(s.Send(message(req.GetPayload().GetBody())))
		}
	}})
	token, _ := c.logIn("alice")
	stream := open(c.as(token), t, client)
	assert.Check(stream.Send(&pb.StreamingOutputCallRequest{Payload: &pb.Payload{Body: []byte("echo")}}))
	assert.Equal(t, "message", next(stream), "echo")
	assert.Check(stream.CloseSend())
	assert.Equal(t, "end", next(stream), "Aborted")
	assert.Equal(t, "trailers", len(stream.Trailer().Get("left")), 1)
}

func TestAClientThatLeavesIsNoEndAndTheHandlerIsAwaited(t *testing.T) {
	c, _ := onMiniredis(t)
	returned := make(chan error, 1)
	client := c.serve(grpcsession.Config{}, service{stream: func(s duplex) error {
		assert.Equal(t, "Recv", outcome("", receive(s)), "Canceled")
		return status.Error(codes.Aborted, "the handler's own")
	}}, func(srv any, ss grpc.ServerStream, _ *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
		returned <- handler(srv, ss)
		return nil
	})
	token, _ := c.logIn("alice")
	ctx, cancel := context.WithCancel(c.as(token))
	open(ctx, t, client)
	cancel()
	assert.Equal(t, "result", outcome("", testenv.Receive(t, "the handler", returned)), "Aborted")
	assert.Equal(t, "log", c.log.String(), "")
}

func TestAHandlersPanicReachesTheRecoveryInterceptor(t *testing.T) {
	c, _ := onMiniredis(t)
	client := c.serve(grpcsession.Config{}, service{stream: func(duplex) error { panic("bug") }},
		func(srv any, ss grpc.ServerStream, _ *grpc.StreamServerInfo, handler grpc.StreamHandler) (err error) {
			defer func() {
				if recover() == "bug" {
					err = status.Error(codes.DataLoss, "recovered")
				}
			}()
			return handler(srv, ss)
		})
	token, _ := c.logIn("alice")
	assert.Equal(t, "client", next(open(c.as(token), t, client)), "DataLoss")
	assert.Equal(t, "stack logged", c.log.Contains("stream_test.go"), true)
}
