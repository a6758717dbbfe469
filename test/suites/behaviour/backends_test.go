package behaviour

import (
	"context"
	"log"
	"os"
	"slices"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/rollcall/rollcall/devredis"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestMain(m *testing.M) {
	if !slices.Contains([]string{"", "some", "all"}, cacheMode) {
		log.Fatalf("%s is %q; it must be all, some or empty", cacheVariable, cacheMode)
	}
	testenv.Overlap(12)
	logging.Disable() // go-redis reports every connection that a test breaks
	code := m.Run()
	for _, cleanup := range slices.Backward(shared.cleanups) {
		cleanup()
	}
	if !cachesWereUsed() {
		code = 1
	}
	os.Exit(code)
}

// backend is a kind of Redis. start is nil for miniredis.
type backend struct {
	name  string
	start func(t testing.TB, args ...string) redistest.Deployment
	// args are for the deployment that tests share.
	args []string
}

var (
	notifying = []string{"--notify-keyspace-events", "Kx"}

	mini   = backend{name: "miniredis"}
	server = backend{"server", func(t testing.TB, args ...string) redistest.Deployment {
		return redistest.Start(t, args...)
	}, notifying}
	cluster = backend{"cluster", func(t testing.TB, args ...string) redistest.Deployment {
		return redistest.StartCluster(t, redistest.ClusterConfig{Args: args})
	}, notifying}
	overTLS = backend{"tls", func(t testing.TB, args ...string) redistest.Deployment {
		return redistest.StartTLS(t, args...)
	}, nil}

	// plainRedis are the real backends that a proxy can stand in front of.
	plainRedis = []backend{server, cluster}
)

// everywhere runs a test on miniredis, a server and a Cluster, under a prefix of its own.
func everywhere(t *testing.T, test func(*world)) { on(t, []backend{mini, server, cluster}, test) }

// alsoOverTLS is [everywhere] for one test of each use of a connection: calls, listeners,
// watches and caches. TLS changes nothing else.
func alsoOverTLS(t *testing.T, test func(*world)) {
	on(t, []backend{mini, server, cluster, overTLS}, test)
}

// on runs a test on the given backends, beside other tests.
func on(t *testing.T, backends []backend, test func(*world)) {
	each(t, backends, func(t *testing.T, b backend) {
		if b.start != nil {
			test(newWorld(t, sharedDeployment(t, b)))
			return
		}
		ctx, stop := context.WithCancel(context.Background()) // t.Context ends before the clean-ups
		t.Cleanup(stop)
		client, err := devredis.Start(ctx)
		if err != nil {
			t.Fatal(err)
		}
		_ = client.Close()
		test(newWorld(t, miniDeployment{client.Options().Addr}))
	})
}

// alone runs a test on servers of its own, which are started with args.
func alone(t *testing.T, backends []backend, args []string, test func(*world)) {
	each(t, backends, func(t *testing.T, b backend) { test(newWorld(t, b.start(t, args...))) })
}

func each(t *testing.T, backends []backend, test func(*testing.T, backend)) {
	t.Parallel()
	for _, b := range backends {
		t.Run(b.name, func(t *testing.T) {
			t.Parallel()
			test(t, b)
		})
	}
}

var shared = struct {
	sync.Mutex
	deployments map[string]redistest.Deployment
	cleanups    []func()
}{deployments: map[string]redistest.Deployment{}}

func sharedDeployment(t *testing.T, b backend) redistest.Deployment {
	shared.Lock()
	defer shared.Unlock()
	if shared.deployments[b.name] == nil {
		shared.deployments[b.name] = b.start(lasting{t}, b.args...)
	}
	return shared.deployments[b.name]
}

// lasting makes what a test starts last until all tests have run.
type lasting struct{ testing.TB }

func (lasting) Cleanup(f func()) { shared.cleanups = append(shared.cleanups, f) }

func (l lasting) TempDir() string {
	dir, err := os.MkdirTemp("", "rollcall-suite")
	if err != nil {
		l.Fatal(err)
	}
	l.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// miniDeployment is a Deployment with no process behind it.
type miniDeployment struct{ addr string }

func (m miniDeployment) URL() string { return "redis://" + m.addr }

func (m miniDeployment) Options() *redis.UniversalOptions {
	return &redis.UniversalOptions{Addrs: []string{m.addr}}
}

func (m miniDeployment) NewClient(t testing.TB) redis.UniversalClient {
	return redistest.NewClient(t, m.Options())
}

func (miniDeployment) Masters(testing.TB) []*redistest.Server { return nil }
