package redistest_test

import (
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func TestProxyDropsAReplyAfterRedisRanTheCommand(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) redistest.Deployment{
		"single":  func(t *testing.T) redistest.Deployment { return redistest.Start(t) },
		"cluster": func(t *testing.T) redistest.Deployment { return redistest.StartCluster(t, redistest.ClusterConfig{}) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := start(t)
			proxy, direct := redistest.StartProxy(t, d), d.NewClient(t)
			var between string
			dropped := proxy.DropReply(redistest.Command("eval", "evalsha"), func() {
				between = direct.Get(t.Context(), "n").Val()
			})
			// NOSCRIPT passes, the reply to EVAL is lost, and go-redis sends it again.
			n, err := redis.NewScript("return redis.call('INCR', KEYS[1])").Run(t.Context(), proxy.NewClient(t), []string{"n"}).Int()
			if n != 2 || err != nil {
				t.Fatalf("script = %d, %v; want 2", n, err)
			}
			<-dropped
			if between != "1" || proxy.Count("EVALSHA") != 1 || proxy.Count("EVAL") != 2 {
				t.Errorf("between = %q, after %d EVALSHA and %d EVAL", between, proxy.Count("EVALSHA"), proxy.Count("EVAL"))
			}
		})
	}
}

func TestProxyPairsRepliesWithCommandsInAPipeline(t *testing.T) {
	t.Parallel()
	proxy, ctx := redistest.StartProxy(t, redistest.Start(t)), t.Context()
	proxy.DropReply(redistest.Command("INCR"), nil)
	pipe := impatient(t, proxy).Pipeline()
	pipe.HSet(ctx, "h", "a", "1\r\n")
	hash, incr := pipe.HGetAll(ctx, "h"), pipe.Incr(ctx, "n")
	_, _ = pipe.Exec(ctx)
	if hash.Val()["a"] != "1\r\n" || incr.Err() == nil {
		t.Errorf("got %v and %v; want only the second reply lost", hash, incr)
	}
}

func TestBlackholedConnectionsStayDeadAfterHealing(t *testing.T) {
	t.Parallel()
	proxy := redistest.StartProxy(t, redistest.Start(t))
	old := impatient(t, proxy)
	assert.OK(t, old.Ping(t.Context()).Err())
	proxy.Blackhole()
	wantSilence(t, impatient(t, proxy))
	proxy.Heal()
	wantSilence(t, old)
	assert.OK(t, old.Ping(t.Context()).Err()) // on a new connection
	if n := proxy.Count("PING"); n != 2 {
		t.Errorf("%d PINGs reached Redis, want 2", n)
	}
}
