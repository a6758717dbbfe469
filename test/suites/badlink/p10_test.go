package badlink

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

var seeds = flag.Uint64("seeds", 20, "how many browsers each test plays")

// world is three instances and their clock.
type world struct {
	open func(registry.Config) *registry.Registry
	now  func() time.Time
	wait func(time.Duration) // may return at once
	// outlastGrace waits once for all browsers. If it is nil, wait does that for each.
	outlastGrace func()
}

func (w world) run(t *testing.T, firstSeed uint64) {
	var instances []http.Handler
	for _, cache := range []int64{0, 0, 1 << 20} {
		instances = append(instances, newSite(w.open(registry.Config{OpTimeout: testenv.Patience, CacheBytes: cache})))
	}
	observer, tally := w.open(registry.Config{OpTimeout: testenv.Patience}), map[string]int{}
	var browsers []*browser
	for seed := firstSeed; seed < firstSeed+*seeds; seed++ {
		b := &browser{conversations: observer.Conversations, tally: tally, rights: map[registry.Token][]string{}}
		b.user = fmt.Sprint([]string{"user", "single"}[seed%2], seed)
		b.link = link{t: t, random: rand.New(rand.NewPCG(seed, 0)), instances: instances, now: w.now, served: b.check, arrived: b.see, jar: webtest.Jar{}}
		b.wait = func(d time.Duration) { b.logf("%v later", d); w.wait(d) }
		b.logf("seed %d", seed)
		if b.play(); w.outlastGrace == nil {
			b.wait(grace)
			b.finish()
		} else {
			browsers = append(browsers, b)
		}
	}
	if w.outlastGrace != nil {
		w.outlastGrace()
	}
	for _, b := range browsers {
		b.finish()
	}
	t.Log(tally)
	for _, event := range []string{"writes", "/rotate 200", "/step-up 200", "/switch 200", "/step-up-and-switch 200", "/impersonate 200", "/code 200", "/write 409"} {
		assert.Equal(t, "the model has tried "+event, tally[event] > 0, true)
	}
}

// Here the clock can jump, so answers arrive long after any grace.
func TestP10_NoHonestUserIsLoggedOutAsTimePasses(t *testing.T) {
	t.Parallel()
	_, server := registrytest.New(t, registry.Config{})
	world{open: func(cfg registry.Config) *registry.Registry { return server.NewRegistry(t, cfg) }, now: server.Now, wait: server.Advance}.run(t, 0)
}

func TestP10_NoHonestUserIsLoggedOutOnRealServers(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) redistest.Deployment{
		"redis":   func(t *testing.T) redistest.Deployment { return redistest.Start(t) },
		"cluster": func(t *testing.T) redistest.Deployment { return redistest.StartCluster(t, redistest.ClusterConfig{}) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := start(t)
			world{
				open: func(cfg registry.Config) *registry.Registry { return assert.Must(registry.New(d.NewClient(t), cfg)) },
				now:  time.Now, // the servers are on this machine
				wait: func(time.Duration) {},
				outlastGrace: func() {
					played := time.Now()
					testenv.Eventually(t, "the grace to end", func() bool { return time.Since(played) > grace })
				},
			}.run(t, uint64(len(name))<<20)
		})
	}
}
