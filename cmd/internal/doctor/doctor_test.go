package doctor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9/logging"

	"github.com/rollcall/rollcall/cmd/rollcall/acl"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func init() { logging.Disable() }

var notifying = []string{"--notify-keyspace-events", "Kx"}

func do(t *testing.T, s *redistest.Server, args ...any) {
	t.Helper()
	assert.OK(t, s.Admin().Do(t.Context(), args...).Err())
}

// as creates a user on the servers, and returns a URL that logs in as it.
func as(t *testing.T, url string, rule []string, servers ...*redistest.Server) string {
	for _, s := range servers {
		do(t, s, acl.SetUser("app", "hunter2", rule)...)
	}
	return strings.Replace(url, "://", "://app:hunter2@", 1)
}

func open(t *testing.T, d redistest.Deployment) *registry.Registry {
	reg, err := registry.New(d.NewClient(t), registry.Config{Prefix: "shop", OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)})
	assert.OK(t, err)
	return reg
}

// listen returns once the listener is at work.
func listen(t *testing.T, reg *registry.Registry, result error) {
	var wg sync.WaitGroup
	t.Cleanup(wg.Wait)
	listener := expiry.Listener{Registry: reg, SweepInterval: 2 * time.Second, Logout: func(context.Context, registry.Ended) error { return result }}
	wg.Go(func() { _ = listener.Run(t.Context()) })
	testenv.Eventually(t, "the listener", func() bool {
		beat, _ := port.Of(reg).Sweeper(queue.DefaultGroup).Get(t.Context())
		return beat != ""
	})
}

type results struct {
	t        *testing.T
	findings []Finding
}

func examine(t *testing.T, url string) results {
	t.Helper()
	findings, err := Examine(t.Context(), Config{URL: url, Prefix: "shop", Timeout: 3 * time.Second})
	assert.OK(t, err)
	for _, f := range findings {
		if (f.Status == OK) != (f.Mend == "") || strings.Contains(fmt.Sprint(f), "hunter2") {
			t.Errorf("a finding lacks its remedy, or has the password: %+v", f)
		}
	}
	return results{t, findings}
}

func (r results) String() string { return strings.ReplaceAll(fmt.Sprint(r.findings), "} {", "\n") }

func (r results) find(s *redistest.Server, check string, status Status, text string) (Finding, bool) {
	for _, f := range r.findings {
		if (s == nil && f.Node == "" || s != nil && f.Node == s.Addr()) && f.Check == check && f.Status == status && strings.Contains(f.Detail, text) {
			return f, true
		}
	}
	return Finding{}, false
}

func (r results) want(s *redistest.Server, check string, status Status, text string) Finding {
	r.t.Helper()
	f, ok := r.find(s, check, status, text)
	if !ok {
		r.t.Fatalf("no %s finding on %s says %q:\n%s", status, check, text, r)
	}
	return f
}

// await is for what servers take a while to notice.
func await(t *testing.T, url string, s *redistest.Server, check string, status Status, text string) (r results) {
	t.Helper()
	defer func() {
		if t.Failed() {
			t.Log(r)
		}
	}()
	testenv.Eventually(t, text, func() bool {
		r = examine(t, url)
		_, ok := r.find(s, check, status, text)
		return ok
	})
	return r
}

// mend runs the command that a remedy gives.
func mend(t *testing.T, s *redistest.Server, f Finding) {
	t.Helper()
	command, _, _ := strings.Cut(strings.TrimPrefix(strings.TrimPrefix(f.Mend, "Run "), "on every node: "), ". ")
	var args []any
	for word := range strings.FieldsSeq(command) {
		args = append(args, word)
	}
	do(t, s, args...)
}

func TestASoundDeploymentPassesEveryCheck(t *testing.T) {
	t.Parallel()
	master := redistest.Start(t, notifying...)
	replica := master.StartReplica(t, notifying...)
	listen(t, open(t, master), nil)
	r := await(t, master.URL(), master, "replicas", OK, "1 online")
	for _, s := range []*redistest.Server{master, replica} {
		for _, check := range []string{"reachable", "version", "notifications", "eviction", "memory", "rights", "replicas"} {
			r.want(s, check, OK, "")
		}
	}
	r.want(nil, "logouts", OK, "")
	examine(t, replica.URL()).want(nil, "topology", Fail, "names a replica")

	r = examine(t, as(t, master.URL(), acl.Rule("shop"), master))
	r.want(master, "rights", OK, "user app")
	r.want(replica, "reachable", Fail, "refuses the login")

	master.Kill()
	await(t, replica.URL(), replica, "replicas", Warn, "lost its master")
	r = examine(t, master.URL())
	r.want(master, "reachable", Fail, "no answer")
	r.want(nil, "logouts", Unknown, "could not check")
}

func TestBadSettingsAreFoundAndTheRemediesWork(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t, "--notify-keyspace-events", "El", "--maxmemory-policy", "volatile-lru")
	listen(t, open(t, s), nil)
	r := examine(t, s.URL())
	r.want(s, "replicas", Warn, "none")
	mend(t, s, r.want(s, "notifications", Warn, "off"))
	r.want(s, "eviction", Warn, "volatile-lru")

	do(t, s, "set", "cached", "x", "ex", 1000)
	do(t, s, "config", "set", "maxmemory", 1)
	mend(t, s, examine(t, s.URL()).want(s, "eviction", Fail, "has evicted"))
	r = examine(t, s.URL())
	r.want(s, "notifications", OK, "E") // the flags that were set are kept
	r.want(s, "eviction", OK, "")
	r.want(s, "memory", Fail, "logins are refused")
	r.want(nil, "logouts", Unknown, "full server") // the heartbeat was evicted
	r.want(s, "rights", OK, "")
}

func TestWhatIsDeniedIsNotPassed(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t, "--rename-command", "CONFIG", "SETTINGS")
	listen(t, open(t, s), nil)
	examine(t, s.URL()).want(s, "notifications", Warn, "off")
	do(t, s, "settings", "set", "notify-keyspace-events", "Kx")
	examine(t, s.URL()).want(s, "notifications", OK, "test key")

	r := examine(t, as(t, s.URL(), acl.MinimalRule("shop"), s))
	for _, check := range []string{"notifications", "eviction", "memory", "replicas"} {
		r.want(s, check, Unknown, "is denied")
	}
	r.want(s, "version", OK, ".")
	r.want(s, "rights", Warn, "+publish")
	r.want(s, "rights", Warn, "subscribe")
	r.want(nil, "logouts", OK, "")
}

func TestEachMissingRightIsFoundAndNothingIsWritten(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	rights := func(rule []string) results {
		as(t, "", rule, s)
		d := &deployment{Config: Config{Prefix: "shop", Timeout: testenv.Patience}, cluster: true, data: login{username: "app", password: "hunter2"}}
		defer d.close()
		n := d.node(s.Addr(), roleMaster)
		n.checkRights(t.Context())
		return results{t, n.findings}
	}
	for _, c := range acl.Commands() {
		if c.Need == acl.Elevated || c.Name == "cluster|shards" {
			continue
		}
		status := Fail
		if c.Need == acl.Optional {
			status = Warn
		}
		r := rights(slices.DeleteFunc(acl.Rule("shop"), func(word string) bool { return word == "+"+c.Name }))
		if c.Need == acl.ForCache {
			r.want(nil, "rights", OK, "near cache, which needs +"+c.Name)
		} else if f := r.want(nil, "rights", status, ""); len(r.findings) != 1 || !strings.HasSuffix(f.Mend, "app +"+c.Name) {
			t.Errorf("without %s:\n%s", c.Name, r)
		}
	}
	r := rights(acl.Rule("other"))
	mend(t, s, r.want(nil, "rights", Fail, "~shop:"))
	mend(t, s, r.want(nil, "rights", Warn, "channels"))
	if changes := s.Info("rdb_changes_since_last_save"); changes != "0" {
		t.Errorf("the probes made %s changes", changes)
	}
	examine(t, "redis://app:hunter2@"+s.Addr()).want(s, "rights", OK, "")
}

func TestVersions(t *testing.T) {
	for version, want := range map[string]Status{"5.0.14": Fail, "6.0.20": Fail, "6.2.0": OK, "10.0.1": OK, "nightly": Unknown} {
		n := &node{hello: map[string]string{"version": version}}
		if n.checkVersion(t.Context()); n.findings[0].Status != want {
			t.Errorf("%s: %+v", version, n.findings[0])
		}
	}
}

func TestLogouts(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	reg := open(t, s)
	examine(t, s.URL()).want(nil, "logouts", Fail, "no conversation and no listener")
	_, c, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: "alice"})
	assert.OK(t, err)
	examine(t, s.URL()).want(nil, "logouts", Warn, "no listener")
	assert.OK(t, reg.Conversations.End(t.Context(), c.ID))
	examine(t, s.URL()).want(nil, "logouts", Fail, "no listener is at work; 1 waiting")
	listen(t, reg, errors.New("the directory is down"))
	await(t, s.URL(), nil, "logouts", Warn, "1 failing")
}

func TestAStuckHandlerIsNamed(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	reg := open(t, s)
	_, c, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: "alice"})
	assert.OK(t, errors.Join(err, reg.Conversations.End(t.Context(), c.ID)))
	var wg sync.WaitGroup
	t.Cleanup(wg.Wait)
	listener := expiry.Listener{Registry: reg, Lease: 3 * time.Second, Logout: func(context.Context, registry.Ended) error {
		<-t.Context().Done()
		return nil
	}}
	wg.Go(func() { _ = listener.Run(t.Context()) })
	await(t, s.URL(), nil, "logouts", Warn, "1 stuck in the handler")
}

func TestEveryNodeUnderSentinel(t *testing.T) {
	t.Parallel()
	d := redistest.StartSentinel(t, redistest.SentinelConfig{Sentinels: 3, Args: notifying})
	master, replica, sentinels := d.Nodes()[0], d.Nodes()[1], d.Sentinels()
	for _, s := range sentinels {
		do(t, s, acl.SetUser("finder", "hunter2+;&", acl.SentinelRule())...)
	}
	listen(t, open(t, d), nil)
	url := as(t, "redis+sentinel://"+sentinels[0].Addr()+"/main?sentinel_username=finder&sentinel_password=hunter2+;%26", acl.Rule("shop"), d.Nodes()...)
	r := await(t, url, nil, "sentinel", OK, "quorum")
	for _, s := range append(d.Nodes(), sentinels...) {
		r.want(s, "version", OK, "")
	}
	r.want(master, "notifications", OK, "")
	r.want(replica, "notifications", Unknown, "CONFIG GET is denied")
	r.want(replica, "rights", OK, "")
	r.want(nil, "logouts", OK, "")
	examine(t, strings.Replace(url, "/main", "/mian", 1)).want(nil, "sentinel", Fail, "of that name")
	examine(t, sentinels[0].URL()).want(nil, "topology", Fail, "names a sentinel")

	replica.Kill()
	sentinels[1].Kill()
	sentinels[2].Kill()
	r = await(t, url, nil, "sentinel", Fail, "failover could not")
	r.want(replica, "reachable", Warn, "no answer")
	r.want(sentinels[2], "reachable", Warn, "no answer")
}

func TestEveryNodeOfACluster(t *testing.T) {
	t.Parallel()
	d := redistest.StartCluster(t, redistest.ClusterConfig{Replicas: 1, Args: notifying})
	masters := d.Masters(t)
	replica := d.Replicas(masters[2])[0]
	do(t, replica, "config", "set", "maxmemory-policy", "allkeys-lru")
	do(t, masters[1], "config", "set", "notify-keyspace-events", "")
	url := as(t, masters[0].URL(), acl.Rule("shop"), d.Nodes()...) // one node's URL leads to all
	r := examine(t, url)
	for _, s := range d.Nodes() {
		r.want(s, "rights", OK, "")
	}
	r.want(masters[0], "notifications", OK, "test key")
	r.want(masters[1], "notifications", Warn, "off")
	r.want(masters[2], "notifications", OK, "test key")
	r.want(replica, "eviction", Warn, "allkeys-lru")
	r.want(nil, "cluster", OK, "")

	replica.Kill()
	masters[2].Kill()
	r = await(t, url, nil, "cluster", Fail, masters[2].Addr())
	r.want(masters[2], "reachable", Fail, "no answer")
	r.want(replica, "reachable", Warn, "no answer")
	r.want(masters[0], "rights", OK, "")
	r.want(nil, "logouts", Unknown, "could not check")
}

func TestAStuckHandlerFailsThoughItsListenerSweeps(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	reg := open(t, s)
	_, c, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: "alice"})
	assert.OK(t, err)
	err = port.Of(reg).Sweeper(queue.DefaultGroup).Set(t.Context(), "alive", time.Hour)
	assert.OK(t, err)
	due := s.Admin().Keys(t.Context(), "*:due").Val()[0]
	do(t, s, "zadd", due, "xx", time.Now().Add(-time.Hour).UnixMilli(), string(c.ID)+"alice")
	examine(t, s.URL()).want(nil, "logouts", Fail, "the oldest has waited 1h0m")
}
