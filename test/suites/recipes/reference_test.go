package recipes

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"golang.org/x/crypto/bcrypt"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/rollcall/rollcall/grpcsession"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

var showUser = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, userName(r)) })

func get(h http.Handler, r *http.Request) string {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return strings.TrimSpace(w.Body.String())
}

func request(path string) *http.Request { return httptest.NewRequest(http.MethodGet, path, nil) }

func TestOnlyAnAdminReachesTheGuardedPages(t *testing.T) {
	start(t)
	app, err := guarded(reg, showUser, showUser)
	assert.OK(t, err)
	admin := identity.Identity{UserID: "root", Roles: []string{"admins"}}
	assert.Equal(t, "nobody in the shop", get(app, request("/")), "a visitor")
	assert.Equal(t, "alice in the shop", get(app, registrytest.Login(t, sessions, request("/"), alice)), "alice")
	assert.Equal(t, "alice", get(app, registrytest.Login(t, sessions, request("/admin/"), alice)), "Forbidden")
	assert.Equal(t, "an admin", get(app, registrytest.Login(t, sessions, request("/admin/"), admin)), "root")
}

func TestATrustedOriginMayPost(t *testing.T) {
	start(t)
	app := assert.Must(trusting(reg, showUser))
	for origin, want := range map[string]bool{"https://www.example.com": true, "https://blog.example.com": false} {
		r := registrytest.Login(t, sessions, request("/"), alice)
		r.Method = http.MethodPost
		r.Header.Set("Origin", origin)
		assert.Equal(t, origin, get(app, r) == "alice", want)
	}
}

func TestALoginBehindAProxyHasTheClientsAddress(t *testing.T) {
	start(t)
	r := request("/")
	r.RemoteAddr = "10.1.2.3:4"
	r.Header.Set("X-Forwarded-For", "198.51.100.1, 203.0.113.7")
	registrytest.Login(t, assert.Must(httpsession.New(reg, behindProxy)), r, alice)
	assert.Equal(t, "the address", assert.Must(reg.Conversations.List(t.Context(), "alice"))[0].Device.Address, "203.0.113.7")
}

func TestPollingKeepsNobodyLoggedIn(t *testing.T) {
	server := start(t)
	polled, err := httpsession.New(reg, config)
	assert.OK(t, err)
	r := registrytest.Login(t, polled, request("/inbox/poll"), alice)
	for _, want := range []string{"alice", "a visitor"} {
		server.Advance(20 * time.Minute)
		assert.Equal(t, "the user", get(polled.Wrap(showUser), r), want)
	}
}

func TestAStreamEndsWithItsConversation(t *testing.T) {
	start(t)
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	_, c, err := reg.Conversations.Create(ctx, alice)
	assert.OK(t, err)
	news, sent := make(chan string, 1), ""
	news <- "news"
	assert.OK(t, stream(ctx, c, news, func(item string) error {
		sent += item + "; "
		return reg.Conversations.End(ctx, c.ID)
	}))

	assert.Equal(t, "sent", sent, "news; signed out: logout; ")
}

func TestARevocationReachesTheContainer(t *testing.T) {
	start(t)
	app, err := behindContainer(showUser, accounts{})
	assert.OK(t, err)
	assert.Equal(t, "before", get(app, request("/")), "alice")
	_, err = reg.Conversations.EndUser(t.Context(), "alice")
	assert.OK(t, err)
	assert.Equal(t, "after", get(app, request("/")), "ended: revoked")
}

func TestAnHTTPHandlerCallsGRPCAsItsUser(t *testing.T) {
	start(t)
	cert, key := filepath.Join(t.TempDir(), "cert"), filepath.Join(t.TempDir(), "key")
	trust := testenv.WriteCertificate(t, cert, key)
	creds, err := credentials.NewServerTLSFromFile(cert, key)
	assert.OK(t, err)
	server, err := newServer(reg, creds)
	assert.OK(t, err)
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	assert.OK(t, err)
	go func() { _ = server.Serve(socket) }()
	defer server.Stop()
	conn, err := dial("passthrough:///"+socket.Addr().String(), credentials.NewTLS(trust))
	assert.OK(t, err)
	defer conn.Close()
	client, b := grpc_health_v1.NewHealthClient(conn), webtest.Jar{}

	_, err = client.List(t.Context(), nil)
	assert.OK(t, err)
	_, err = client.Check(t.Context(), nil)
	assert.Equal(t, "without a token", status.Code(err), codes.Unauthenticated)
	assert.OK(t, submit(b, alicesPassword, logIn))
	assert.OK(t, submit(b, "", func(w http.ResponseWriter, r *http.Request) error { return callAsUser(w, r, client) }))
}

func TestAPayOutNeedsACodeAndALogoutDoesNot(t *testing.T) {
	start(t)
	interceptors, err := grpcsession.New(reg, withProofs)
	assert.OK(t, err)
	token, _, err := reg.Conversations.Create(t.Context(), alice)
	assert.OK(t, err)
	call := func(method string) error {
		ctx := metadata.NewIncomingContext(t.Context(), metadata.Pairs("authorization", "Bearer "+string(token)))
		_, err := interceptors.Unary(ctx, nil, &grpc.UnaryServerInfo{FullMethod: method}, func(ctx context.Context, _ any) (any, error) {
			return (&account{interceptors}).Logout(ctx, nil)
		})
		return err
	}
	proof, _ := grpcsession.MissingProof(call("/shop.Account/PayOut"))
	assert.Equal(t, "the missing method", proof.Method, identity.MethodOneTimeCode)
	assert.OK(t, call("/shop.Account/Logout"))
	_, err = reg.Conversations.Get(t.Context(), token)
	assert.Is(t, "the error", err, registry.ErrNotFound)
}

func TestTheManualsConfigFileLogsInAUserOfThePasswordFile(t *testing.T) {
	start(t)
	page, err := os.ReadFile(testenv.Checkout() + "/docs/login.md")
	assert.OK(t, err)
	hash, err := bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost)
	assert.OK(t, err)
	t.Chdir(t.TempDir())
	assert.OK(t, os.CopyFS(".", fstest.MapFS{
		"login.conf": {Data: regexp.MustCompile("// login.conf[^`]*").Find(page)},
		"users":      {Data: append([]byte("alice:"), hash...)},
		"groups":     {Data: []byte("admin: alice")},
	}))

	chain, err := loadChain()
	assert.OK(t, err)
	b, handler := webtest.Jar{}, func(w http.ResponseWriter, r *http.Request) error { return signIn(w, r, chain) }
	assert.Is(t, "the error", submit(b, "name=alice&password=wrong", handler), identity.ErrInvalidCredentials)
	assert.OK(t, submit(b, alicesPassword, handler))
	assert.Equal(t, "the role", conversationIn(b).Identity.HasRole("admin"), true)
	assert.Is(t, "the error", submit(webtest.Jar{}, alicesPassword, handler), registry.ErrLimit)
}

func TestATicketsTokenIsKeptForTheLogout(t *testing.T) {
	chain, err := login.ReadChain(strings.NewReader("app { sso required url=there; identity-set required; };"), "app", withTickets(accounts{}))
	assert.OK(t, err)
	who, err := chain.Login(t.Context())
	assert.OK(t, err)
	assert.Equal(t, "the login", who.UserID+" "+who.Subject.Data["sso.token"], "alice from there")
}

func TestTheLDAPSettingsAreAccepted(t *testing.T) {
	t.Setenv("LDAP_PASSWORD", "secret")
	_, err := openLDAP() // which connects to nothing
	assert.OK(t, err)
}

// leaving is a login module that reports its logouts.
type leaving struct {
	login.Func
	report func(identity.Identity) error
}

func (l leaving) Logout(_ context.Context, who identity.Identity) error { return l.report(who) }

func TestEachListenerOfTheManualGetsALogout(t *testing.T) {
	for name, run := range map[string]func(context.Context, func(context.Context, registry.Ended) error) error{
		"a group": runBilling,
		"bounds":  runWithBounds,
		"a chain": func(ctx context.Context, logout func(context.Context, registry.Ended) error) error {
			return runLogouts(ctx, login.Chain{{Module: leaving{report: func(who identity.Identity) error {
				return logout(ctx, registry.Ended{Conversation: &registry.Conversation{Identity: who}})
			}}}})
		},
	} {
		start(t)
		ctx, stop := context.WithTimeout(t.Context(), testenv.Patience)
		_, c, err := reg.Conversations.Create(ctx, alice)
		assert.OK(t, err)
		assert.OK(t, reg.Conversations.End(ctx, c.ID))
		left := make(chan string, 1)
		assert.OK(t, run(ctx, func(_ context.Context, e registry.Ended) error {
			left <- e.Identity.UserID
			stop()
			return nil
		}))

		stop()
		close(left)
		assert.Equal(t, name, <-left, "alice")
	}
}
