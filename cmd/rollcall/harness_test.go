package main

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9/logging"

	"github.com/rollcall/rollcall/cmd/rollcall/acl"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestMain(m *testing.M) {
	testenv.Overlap(6)
	logging.Disable()
	os.Exit(m.Run())
}

// site is an app on a deployment, and a shell that is set up for it.
type site struct {
	t     *testing.T
	reg   *registry.Registry
	url   string
	stdin string
	keys  string
}

func newSite(t *testing.T, d redistest.Deployment, cfg registry.Config) *site {
	t.Helper()
	cfg.Prefix, cfg.OpTimeout, cfg.Logger = "shop", testenv.Patience, slog.New(slog.DiscardHandler)
	reg, err := registry.New(d.NewClient(t), cfg)
	assert.OK(t, err)
	return &site{t: t, reg: reg, url: d.URL()}
}

// as makes the shell log in as a user with the rule, created on the servers.
func (s *site) as(rule []string, servers ...*redistest.Server) {
	for _, server := range servers {
		assert.OK(s.t, server.Admin().Do(s.t.Context(), acl.SetUser("oncall", "hunter2", rule)...).Err())
	}
	s.url = strings.Replace(s.url, "://", "://"+url.UserPassword("oncall", "hunter2").String()+"@", 1)
}

func (s *site) login(user string, opts ...registry.Option) (registry.Token, *registry.Conversation) {
	s.t.Helper()
	token, c, err := s.reg.Conversations.Create(s.t.Context(), identity.Identity{
		UserID: user, Roles: []string{"users"}, Memberships: []identity.Membership{{Type: "member", Group: "/staff"}},
	}, opts...)
	assert.OK(s.t, err)
	return token, c
}

func (s *site) live(token registry.Token) bool {
	_, err := s.reg.Conversations.Peek(s.t.Context(), token)
	return err == nil
}

// listen runs a listener until the test ends, and logs each event.
func (s *site) listen(result error) *testenv.Log {
	log := new(testenv.Log)
	listener := expiry.Listener{Registry: s.reg, Logout: func(_ context.Context, e registry.Ended) error {
		log.Logger().Info("logout", "id", e.ID, "reason", e.Reason)
		return result
	}}
	var wg sync.WaitGroup
	s.t.Cleanup(wg.Wait)
	wg.Go(func() { _ = listener.Run(s.t.Context()) })
	return log
}

func (s *site) getenv(name string) string {
	return map[string]string{"ROLLCALL_REDIS": s.url, "ROLLCALL_PREFIX": "shop", "ROLLCALL_KEYS": s.keys}[name]
}

// process is one run of the command.
type process struct {
	t              *testing.T
	args           []string
	stdout, stderr testenv.Log
	interrupt      context.CancelFunc
	done           chan struct{}
	code           int
}

func (s *site) start(args ...string) *process {
	p, stdin := &process{t: s.t, args: args, done: make(chan struct{})}, strings.NewReader(s.stdin)
	ctx, cancel := context.WithTimeout(s.t.Context(), 2*testenv.Patience)
	p.interrupt = cancel
	go func() {
		defer close(p.done)
		p.code = run(ctx, args, s.getenv, stdin, &p.stdout, &p.stderr)
	}()
	s.t.Cleanup(func() { cancel(); <-p.done })
	return p
}

func (s *site) run(code int, args ...string) *process {
	s.t.Helper()
	return s.start(args...).exits(code)
}

func (p *process) text() string { return p.stdout.String() + p.stderr.String() }

func (p *process) exits(code int) *process {
	p.t.Helper()
	if <-p.done; p.code != code {
		p.t.Fatalf("%q exited with %d, want %d:\n%s", p.args, p.code, code, p.text())
	}
	return p.lacks("hunter2")
}

// says takes any run of spaces for one.
func (p *process) says(texts ...string) *process {
	p.t.Helper()
	for _, text := range texts {
		if !strings.Contains(strings.Join(strings.Fields(p.text()), " "), text) {
			p.t.Errorf("%q does not say %q:\n%s", p.args, text, p.text())
		}
	}
	return p
}

func (p *process) lacks(texts ...string) *process {
	p.t.Helper()
	for _, text := range texts {
		if strings.Contains(p.text(), text) {
			p.t.Errorf("%q says %q:\n%s", p.args, text, p.text())
		}
	}
	return p
}

func (p *process) await(text string) *process {
	p.t.Helper()
	testenv.Eventually(p.t, text, func() bool { return strings.Contains(p.text(), text) })
	return p
}

func decoded[T any](p *process) (v T) {
	p.t.Helper()
	assert.OK(p.t, json.Unmarshal([]byte(p.stdout.String()), &v))
	return v
}
