package compat

import (
	"bytes"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// retention is shorter than the idle timeout, so a key that is left with the TTL of a live conversation stands out.
const retention = 2 * app.AdoptionAge

// world is a prefix of its own on a real Redis.
type world struct {
	*testing.T
	redis  redistest.Deployment
	config app.Config
}

var prefixes atomic.Int32

// onRealRedis runs a test on a server and on a Cluster.
func onRealRedis(t *testing.T, test func(world)) {
	t.Parallel()
	for _, r := range releases {
		r.program(t, "driver")
	}
	for name, d := range map[string]redistest.Deployment{"server": redistest.Start(t), "cluster": redistest.StartCluster(t, redistest.ClusterConfig{})} {
		cfg := app.Config{Addrs: d.Options().Addrs, Cluster: d.Options().IsClusterMode, Retention: retention, Patience: testenv.Patience}
		world{t, d, cfg}.run(name, test)
	}
}

// run starts a parallel subtest under a new prefix.
func (w world) run(name string, test func(world)) {
	w.Run(name, func(t *testing.T) {
		t.Parallel()
		w.T, w.config.Prefix = t, fmt.Sprint("p", prefixes.Add(1))
		test(w)
	})
}

func (w world) sealed() world {
	w.config.Secret = bytes.Repeat([]byte{7}, 32)
	return w
}

func (w world) limited(n int, policy registry.LimitPolicy) world {
	w.config.MaxPerUser, w.config.OnLimit = n, policy
	return w
}

func (w world) cached() world {
	w.config.CacheBytes = 16 << 20
	return w
}

// keys returns the keys that match a pattern after the prefix, each with a client of its master.
func (w world) keys(pattern string) map[string]*redis.Client {
	w.Helper()
	found := map[string]*redis.Client{}
	for _, master := range w.redis.Masters(w) {
		keys, err := master.Admin().Keys(w.Context(), w.config.Prefix+":"+pattern).Result()
		assert.OK(w.T, err)
		for _, key := range keys {
			found[key] = master.Admin()
		}
	}
	return found
}

// hasField reports whether a hash whose key matches has the field. It is for making sure that
// a release has stored what a test is about.
func (w world) hasField(pattern, field string) bool {
	w.Helper()
	for key, master := range w.keys(pattern) {
		if master.HExists(w.Context(), key, field).Val() {
			return true
		}
	}
	return false
}

// now returns Redis's time in Unix milliseconds.
func (w world) now() int64 {
	w.Helper()
	now, err := w.redis.Masters(w)[0].Admin().Time(w.Context()).Result()
	assert.OK(w.T, err)
	return now.UnixMilli()
}

// await waits until Redis's clock has passed a time.
func (w world) await(past int64) {
	w.Helper()
	testenv.Eventually(w, "Redis's clock", func() bool { return w.now() > past })
}

// leavesNothing checks P7 once every logout has run. Only the list of groups may outlast the
// retention, and no Subject may be left meanwhile.
func (i *instance) leavesNothing() {
	i.Helper()
	equal(i.T, "users online at the end", i.do(app.Request{Op: app.CountUsers}).Count, 0)
	equal(i.T, "conversations at the end", i.do(app.Request{Op: app.All}).Conversations, nil)
	for key, master := range i.keys("*") {
		ttl, err := master.PTTL(i.Context(), key).Result()
		assert.OK(i.T, err)
		if (ttl == -1 || ttl > retention+time.Second) && !strings.HasSuffix(key, ":groups") {
			i.Errorf("%s is left with the TTL %v", key, ttl)
		}
		if ttl <= 30*time.Second { // a completed pending login stays whole for so long
			continue
		}
		for _, value := range master.HGetAll(i.Context(), key).Val() { // empty for another type
			if strings.Contains(value, "ticket of") {
				i.Errorf("%s still has a Subject", key)
			}
		}
	}
}
