package serve

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/pflag"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestMain(m *testing.M) {
	testenv.Overlap(6)
	logging.Disable()
	os.Exit(m.Run())
}

// Every secret starts with the same word, for which each log and error is searched.
const (
	secretWord   = "hunter22"
	callerSecret = secretWord + "+caller/secret=0123456789"
)

var (
	key      = secretWord + base64.StdEncoding.EncodeToString([]byte("twenty-six more key bytes."))
	otherKey = secretWord + base64.StdEncoding.EncodeToString([]byte("twenty-six different bytes"))

	alice = identity.Identity{UserID: "alice", Roles: []string{"admins"}, Memberships: []identity.Membership{{Type: "manager", Group: "/sales"}}}
	bob   = identity.Identity{UserID: "bob"}
)

type variables map[string]string

func (v variables) get(name string) string { return v[name] }

func configure(t *testing.T, log *testenv.Log, env variables, args ...string) (*Server, error) {
	t.Helper()
	settings := NewSettings()
	assert.OK(t, settings.Flags.Parse(args))
	settings.Registry.OpTimeout, settings.Registry.Logger = testenv.Patience, log.Logger()
	withFiles, err := settings.ReadFile(env.get, pflag.NewFlagSet("common", pflag.ContinueOnError))
	if err != nil {
		return nil, err
	}
	return New(settings, withFiles)
}

// site is a Redis, and a Go app on it.
type site struct {
	t     *testing.T
	redis *redistest.Server
	app   *registry.ConversationRegistry
}

func newSite(t *testing.T, cfg registry.Config) site {
	t.Parallel()
	s := site{t: t, redis: redistest.Start(t)}
	cfg.OpTimeout, cfg.Logger = testenv.Patience, slog.New(slog.DiscardHandler)
	reg, err := registry.New(s.redis.NewClient(t), cfg)
	assert.OK(t, err)
	s.app = reg.Conversations
	return s
}

func (s site) login(who identity.Identity, opts ...registry.Option) (registry.Token, *registry.Conversation) {
	s.t.Helper()
	token, c, err := s.app.Create(s.t.Context(), who, opts...)
	assert.OK(s.t, err)
	return token, c
}

func (s site) live(c *registry.Conversation) bool {
	_, err := s.app.PeekID(s.t.Context(), c.ID)
	return err == nil
}

// allow changes what Redis lets everyone do, as in "-hgetall".
func (s site) allow(rule string) {
	s.t.Helper()
	assert.OK(s.t, s.redis.Admin().Do(s.t.Context(), "acl", "setuser", "default", rule).Err())
}

// replica is a running Server.
type replica struct {
	t               *testing.T
	log             *testenv.Log
	public, private string
	stop            func()
}

var readyLine = regexp.MustCompile(`serve: ready" listen=(\S+) private_listen=(\S+)`)

// serve starts a replica that knows the caller "orders", and waits until it is ready.
func (s site) serve(env variables, args ...string) *replica {
	s.t.Helper()
	if env == nil {
		env = variables{}
	}
	if _, given := env[callersVariable]; !given {
		env[callersVariable] = "orders:" + callerSecret
	}
	r := &replica{t: s.t, log: new(testenv.Log)}
	server, err := configure(s.t, r.log, env, append([]string{"--listen=127.0.0.1:0", "--private-listen=127.0.0.1:0"}, args...)...)
	assert.OK(s.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	client, done := s.redis.NewClient(s.t), make(chan error, 1)
	go func() { done <- server.Run(ctx, client) }()
	r.stop = sync.OnceFunc(func() {
		cancel()
		assert.Equal(s.t, "Run's error", <-done, nil)
		if r.log.Contains(secretWord) {
			s.t.Errorf("the log has a secret:\n%s", r.log)
		}
	})
	s.t.Cleanup(r.stop)
	testenv.Eventually(s.t, "a replica", func() bool { return readyLine.MatchString(r.log.String()) })
	addresses := readyLine.FindStringSubmatch(r.log.String())
	r.public, r.private = "http://"+addresses[1], "http://"+addresses[2]
	return r
}

func basic(name, secret string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(name+":"+secret))
}

func (r *replica) post(path, form, authorization string) webtest.Page {
	r.t.Helper()
	page := webtest.Send(r.t, http.MethodPost, r.private+path, form, "Content-Type", webtest.FormType, "Authorization", authorization)
	page.Body = strings.TrimSpace(page.Body)
	return page
}

func tokenForm(token registry.Token) string { return "token=" + url.QueryEscape(string(token)) }

// ask posts a token as a known caller.
func (r *replica) ask(path string, token registry.Token, more ...string) webtest.Page {
	r.t.Helper()
	return r.post(path, strings.Join(append(more, tokenForm(token)), "&"), basic("orders", callerSecret))
}

// sameJSON ignores spacing and the order of members.
func sameJSON(t *testing.T, got, want string) {
	t.Helper()
	normal := func(text string) string {
		var value any
		assert.OK(t, json.Unmarshal([]byte(text), &value))
		sorted, err := json.Marshal(value)
		assert.OK(t, err)
		return string(sorted)
	}
	if normal(got) != normal(want) {
		t.Errorf("got  %s\nwant %s", normal(got), normal(want))
	}
}
