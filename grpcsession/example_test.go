package grpcsession_test

import (
	"context"
	"fmt"
	"log"
	"net"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/rollcall/rollcall/grpcsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

func Example() {
	stop := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	db, err := miniredis.Run() // stands in for the app's Redis
	stop(err)
	defer db.Close()
	client := redis.NewClient(&redis.Options{Addr: db.Addr()})
	defer client.Close()
	reg, err := registry.New(client, registry.Config{})
	stop(err)

	// The server.
	sessions, err := grpcsession.New(reg, grpcsession.Config{})
	stop(err)
	server := grpc.NewServer(grpc.ChainUnaryInterceptor(sessions.Unary), grpc.ChainStreamInterceptor(sessions.Stream))
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	l, err := net.Listen("tcp", "127.0.0.1:0")
	stop(err)
	go func() { _ = server.Serve(l) }()
	defer server.Stop()

	// The client, with the token of a login.
	token, _, err := reg.Conversations.Create(context.Background(), identity.Identity{UserID: "alice"})
	stop(err)
	conn, err := grpc.NewClient("passthrough:///"+l.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithPerRPCCredentials(grpcsession.Credentials{InsecureNoTLS: true}))
	stop(err)
	defer conn.Close()
	stream, err := grpc_health_v1.NewHealthClient(conn).Watch(grpcsession.WithToken(context.Background(), token), nil)
	stop(err)
	first, err := stream.Recv()
	stop(err)
	fmt.Println(first.GetStatus())

	_, err = reg.Conversations.EndUser(context.Background(), "alice")
	stop(err)
	_, err = stream.Recv()
	fmt.Println(grpcsession.EndReason(err))
	// Output:
	// SERVING
	// revoked true
}
