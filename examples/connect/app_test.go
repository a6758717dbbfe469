package main

import (
	"context"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
)

// service is the recipe on loopback, as clients of one protocol see it.
type service struct {
	t       *testing.T
	redis   *registrytest.Server
	url     string
	http2   bool
	options []connecthttp.Option
}

func overEachProtocol(t *testing.T, test func(*testing.T, *service)) {
	for name, s := range map[string]*service{
		"Connect on HTTP 1":  {},
		"Connect on HTTP 2":  {http2: true},
		"gRPC":               {http2: true, options: []connecthttp.Option{connecthttp.WithGRPC()}},
		"gRPC-Web on HTTP 1": {options: []connecthttp.Option{connecthttp.WithGRPCWeb()}},
	} {
		t.Run(name, func(t *testing.T) {
			reg, redis := registrytest.New(t, registry.Config{OpTimeout: time.Minute})
			a, err := newApp(reg)
			must(t, err)
			s.t, s.redis = t, redis
			server := httptest.NewUnstartedServer(a.routes())
			server.Config.Protocols = s.protocols()
			server.Start()
			t.Cleanup(server.Close)
			s.url = server.URL
			test(t, s)
		})
	}
}

func (s *service) protocols() *http.Protocols {
	p := new(http.Protocols)
	p.SetHTTP1(!s.http2)
	p.SetUnencryptedHTTP2(s.http2)
	return p
}

// client keeps cookies, and sends its token if it has one.
type client struct {
	*connect.Client
	t     *testing.T
	token string
}

func (s *service) visitor() *client {
	jar, err := cookiejar.New(nil)
	must(s.t, err)
	web := &http.Client{Jar: jar, Transport: &http.Transport{Protocols: s.protocols()}}
	s.t.Cleanup(web.CloseIdleConnections)
	return &client{Client: connect.NewClient(connecthttp.NewTransport(web, s.url, s.options...)), t: s.t}
}

func (s *service) user(name string) *client {
	c := s.visitor()
	must(s.t, c.call(loginProcedure, credentials(name, "secret"), new(emptypb.Empty)))
	return c
}

func credentials(name, password string) *structpb.Struct {
	return &structpb.Struct{Fields: map[string]*structpb.Value{"name": structpb.NewStringValue(name), "password": structpb.NewStringValue(password)}}
}

func (c *client) context() context.Context {
	ctx, cancel := context.WithTimeout(c.t.Context(), time.Minute)
	c.t.Cleanup(cancel)
	ctx, info := connect.NewClientContext(ctx)
	if c.token != "" {
		info.RequestHeader().Set("Authorization", "Bearer "+c.token)
	}
	return ctx
}

func (c *client) call(procedure string, request, response proto.Message) error {
	return c.CallUnary(c.context(), connect.Spec{Procedure: procedure, StreamType: connect.StreamTypeUnary}, request, response)
}

// who returns the user's name, or the code of the refusal.
func (c *client) who() string {
	name := new(wrapperspb.StringValue)
	if err := c.call(whoAmIProcedure, new(emptypb.Empty), name); err != nil {
		return connect.CodeOf(err).String()
	}
	return name.GetValue()
}

func (c *client) logOut() error {
	return c.call(logoutProcedure, new(emptypb.Empty), new(emptypb.Empty))
}

func (c *client) signOut(user string) error {
	return c.call(signOutProcedure, wrapperspb.String(user), new(wrapperspb.Int64Value))
}

// clock returns the stream once its first message has come.
func (c *client) clock() (connect.ClientStream, error) {
	stream, err := c.CallServerStream(c.context(), clockSpec, new(emptypb.Empty))
	if err != nil {
		return nil, err
	}
	return stream, stream.Receive(new(timestamppb.Timestamp))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestLoginAndLogoutByCookie(t *testing.T) {
	overEachProtocol(t, func(t *testing.T, s *service) {
		c := s.visitor()
		equal(t, "a wrong password", connect.CodeOf(c.call(loginProcedure, credentials("bob", "guess"), new(emptypb.Empty))), connect.CodeUnauthenticated)
		equal(t, "after it", c.who(), "unauthenticated")
		c = s.user("bob")
		equal(t, "after the login", c.who(), "bob")
		must(t, c.logOut())
		equal(t, "after the logout", c.who(), "unauthenticated")
	})
}

func TestLoginAndLogoutByBearerToken(t *testing.T) {
	overEachProtocol(t, func(t *testing.T, s *service) {
		c, token := s.visitor(), new(wrapperspb.StringValue)
		must(t, c.call(issueTokenProcedure, credentials("bob", "secret"), token))
		equal(t, "by cookie", c.who(), "unauthenticated")
		c.token = token.GetValue()
		equal(t, "by token", c.who(), "bob")
		must(t, c.logOut())
		equal(t, "after the logout", c.who(), "unauthenticated")
	})
}

func TestRefusalsHaveConnectsCodes(t *testing.T) {
	overEachProtocol(t, func(t *testing.T, s *service) {
		visitor, alice, bob := s.visitor(), s.user("alice"), s.user("bob")
		equal(t, "a visitor's call", connect.CodeOf(visitor.signOut("alice")), connect.CodeUnauthenticated)
		_, err := visitor.clock()
		equal(t, "a visitor's stream", connect.CodeOf(err), connect.CodeUnauthenticated)
		equal(t, "a user without the role", connect.CodeOf(bob.signOut("alice")), connect.CodePermissionDenied)

		s.redis.SetUnavailable(true)
		equal(t, "a call without Redis", alice.who(), "unavailable")
		_, err = alice.clock()
		equal(t, "a stream without Redis", connect.CodeOf(err), connect.CodeUnavailable)
		err = visitor.call(loginProcedure, credentials("bob", "secret"), new(emptypb.Empty))
		equal(t, "a login without Redis", connect.CodeOf(err), connect.CodeUnavailable)
		s.redis.SetUnavailable(false)
		equal(t, "the user whom nobody was allowed to sign out", alice.who(), "alice")
	})
}

func TestAStreamEndsWithItsConversation(t *testing.T) {
	overEachProtocol(t, func(t *testing.T, s *service) {
		revoked := func(err error) {
			t.Helper()
			if connect.CodeOf(err) != connect.CodeUnauthenticated || !strings.HasSuffix(err.Error(), "the conversation has ended: revoked") {
				t.Errorf("the stream ended with %v", err)
			}
		}
		bob := s.user("bob")
		clock, err := bob.clock()
		must(t, err)
		var echo connect.ClientStream // its handler waits in Receive
		if s.http2 {
			echo, err = bob.CallClientStream(bob.context(), echoSpec)
			must(t, err)
			must(t, echo.Send(wrapperspb.String("hello")))
			answer := new(wrapperspb.StringValue)
			must(t, echo.Receive(answer))
			equal(t, "the echo", answer.GetValue(), "hello")
		}

		must(t, s.user("alice").signOut("bob"))
		for err == nil {
			err = clock.Receive(new(timestamppb.Timestamp))
		}
		revoked(err)
		if echo != nil {
			revoked(echo.Receive(new(wrapperspb.StringValue)))
		}
	})
}

func TestAHandlerThatIgnoresItsContextPassesNoMessageAfterTheEnd(t *testing.T) {
	reg, _ := registrytest.New(t, registry.Config{OpTimeout: time.Minute})
	a, err := newApp(reg)
	must(t, err)
	spec := connect.Spec{Procedure: "/test.Stubborn/Upload", StreamType: connect.StreamTypeClient}
	stubborn, procedures := connect.NewServer(a.endWithConversation), http.NewServeMux()
	stubborn.Register(connect.Method{Spec: spec, Handler: func(ctx context.Context, _ connect.Spec, stream connect.ServerStream) error {
		if _, err := reg.Conversations.EndUser(ctx, "bob"); err != nil {
			return err
		}
		<-ctx.Done()
		equal(t, "Receive", stream.Receive(new(emptypb.Empty)), context.Canceled)
		equal(t, "Send", stream.Send(new(emptypb.Empty)), context.Canceled)
		return nil
	}})
	connecthttp.Mount(procedures, stubborn)
	server := httptest.NewServer(a.sessions.RequireLogin(withExchange(procedures)))
	defer server.Close()

	token, _, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: "bob"})
	must(t, err)
	c := &client{connect.NewClient(connecthttp.NewTransport(server.Client(), server.URL)), t, string(token)}
	upload, err := c.CallClientStream(c.context(), spec)
	must(t, err)
	must(t, upload.Send(new(emptypb.Empty)))
	must(t, upload.CloseSend())
	equal(t, "the code", connect.CodeOf(upload.Receive(new(emptypb.Empty))), connect.CodeUnauthenticated)
}
