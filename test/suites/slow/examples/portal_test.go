//go:build unix

package examples

import (
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/rollcall/acl"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

var demoConfig = testenv.Checkout() + "/examples/portal/config"

// These are spelt as in the portal.
const (
	prefix               = "portal"
	codePage, stepUpPage = "/login/code", "/confirm"
	note                 = registry.Attr[string]("note")
	carolsSecret         = "KJXWY3DDMFWGYIDEMVWW6IDLMV4SAMJS"
)

var printedAddress = regexp.MustCompile(`http://127\.0\.0\.1:\d+`)

func addresses(t *testing.T, p *testenv.Process) (first, second string) {
	t.Helper()
	found := printedAddress.FindAllString(p.Output(), -1)
	if len(found) != 2 {
		t.Fatalf("the portal printed %s", p.Output())
	}
	return found[0], found[1]
}

// startPortal runs two instances on free ports until the test ends.
func startPortal(t *testing.T, flags ...string) (first, second string, p *testenv.Process) {
	t.Helper()
	p = start(t, command(t, "portal", append(flags, "--ports", "0,0")...), "Ctrl-C")
	first, second = addresses(t, p)
	return first, second, p
}

// portal is one on a real Redis, with the test's own way into that.
type portal struct {
	first, second string
	process       *testenv.Process
	redis         redis.UniversalClient
	reg           *registry.Registry
}

// startOnRedis gives the portal no more rights than docs/operations.md does.
func startOnRedis(t *testing.T, flags ...string) (p portal) {
	t.Helper()
	server := redistest.Start(t)
	p.redis = server.Admin()
	assert.OK(t, p.redis.Do(t.Context(), acl.SetUser("app", "pw", acl.Rule(prefix))...).Err())
	p.first, p.second, p.process = startPortal(t, append(flags, "--redis", strings.Replace(server.URL(), "://", "://app:pw@", 1))...)
	settings, err := redis.ParseURL(server.URL())
	assert.OK(t, err)
	client := redis.NewClient(settings)
	t.Cleanup(func() { client.Close() })
	p.reg, err = registry.New(client, registry.Config{Prefix: prefix, OpTimeout: testenv.Patience})
	assert.OK(t, err)
	return p
}

// oldLogin returns the token of a user who gave their password an hour ago, and has a note.
func (p portal) oldLogin(t *testing.T, user string) registry.Token {
	t.Helper()
	token, _, err := p.reg.Conversations.Create(t.Context(), identity.Identity{UserID: user}, registry.WithAttributes(note.To("milk")),
		registry.WithMethods(identity.MethodPassword), registry.AuthenticatedAt(time.Now().Add(-time.Hour)))
	assert.OK(t, err)
	return token
}

func wantConversations(t *testing.T, reg *registry.Registry, user string, want int) {
	t.Helper()
	if list, err := reg.Conversations.List(t.Context(), user); err != nil || len(list) != want {
		t.Errorf("%s has %d conversations, %v; want %d", user, len(list), err, want)
	}
}

// client is a user of the portal.
type client struct{ *webtest.Browser }

func newClient(t *testing.T) client { return client{webtest.NewBrowser(t)} }

// hold replaces the client's tokens.
func (c client) hold(token registry.Token) client {
	site := &url.URL{Scheme: "http", Host: "127.0.0.1"}
	for _, cookie := range c.Client.Jar.Cookies(site) {
		if strings.HasPrefix(cookie.Name, "rollcall") {
			c.Client.Jar.SetCookies(site, []*http.Cookie{{Name: cookie.Name, MaxAge: -1}})
		}
	}
	c.Client.Jar.SetCookies(site, []*http.Cookie{{Name: "rollcall", Value: string(token)}})
	return c
}

var (
	alice = url.Values{"name": {"alice"}, "password": {"wonderland"}}
	bob   = url.Values{"name": {"bob"}, "password": {"builder"}}
	carol = url.Values{"name": {"carol"}, "password": {"singer"}}
	dave  = url.Values{"name": {"dave"}, "password": {"diver"}}

	conversationOfPage = regexp.MustCompile(`data-conversation="([^"]+)"`)
)

// logIn returns a new client and the ID of its conversation.
func logIn(t *testing.T, address string, user url.Values) (client, string) {
	t.Helper()
	c := newClient(t)
	page := c.Post(address+"/login", user).Want(200, "Hello, "+user.Get("name")).Body
	return c, conversationOfPage.FindStringSubmatch(page)[1]
}

func TestTheCommandStartsOnATakenPortAndStopsOnInterrupt(t *testing.T) {
	t.Parallel()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	free := strconv.Itoa(testenv.FreePort(t))
	cmd := command(t, "portal", "--ports", strconv.Itoa(taken.Addr().(*net.TCPAddr).Port)+","+free)
	process := start(t, cmd, "Ctrl-C")
	first, second := addresses(t, process)
	if second != "http://127.0.0.1:"+free || !strings.Contains(process.Output(), "alice / wonderland") {
		t.Errorf("the portal printed %s", process.Output())
	}

	c, id := logIn(t, first, alice)
	stream, err := c.Client.Get(second + "/events?conversation=" + id)
	if err != nil {
		t.Fatal(err)
	}
	defer stream.Body.Close()
	process.Signal(t, os.Interrupt)
	if err := process.Wait(); err != nil {
		t.Errorf("%v: %s", err, process.Output())
	}
	if said, err := io.ReadAll(stream.Body); err != nil || strings.Contains(string(said), "signed-out") {
		t.Errorf("the open stream ended with %q, %v", said, err)
	}
	if left, _ := os.ReadDir(cmd.Dir); len(left) > 0 {
		t.Errorf("the portal left %v behind", left)
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	t.Parallel()
	for want, flags := range map[string][]string{
		`"http" is not a port`:  {"--ports", "0,http"},
		"a host without a port": {"--ports", "0", "--listen", "127.0.0.1:0"},
		"users":                 {"--ports", "0", "--config", t.TempDir()},
		"OpTimeout":             {"--ports", "0", "--timeout", "-1s"},
	} {
		if said := refusal(t, command(t, "portal", flags...)); !strings.Contains(said, want) {
			t.Errorf("got %q, want an error with %q", said, want)
		}
	}
}
