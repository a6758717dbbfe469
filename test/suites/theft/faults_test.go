package theft

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// failing fails the scripts that have some text in an argument, while it is on.
type failing struct {
	text string
	on   atomic.Bool
}

type refusal struct{}

func (refusal) Error() string { return "ERR refused by the test" }
func (refusal) RedisError()   {}

func (f *failing) check(cmds ...redis.Cmder) error {
	hasText := func(arg any) bool {
		text, ok := arg.(*string)
		return ok && strings.Contains(*text, f.text)
	}
	if !f.on.Load() || !slices.ContainsFunc(cmds, func(cmd redis.Cmder) bool { return slices.ContainsFunc(cmd.Args(), hasText) }) {
		return nil
	}
	for _, cmd := range cmds {
		cmd.SetErr(refusal{})
	}
	return refusal{}
}

func (*failing) DialHook(next redis.DialHook) redis.DialHook { return next }

func (f *failing) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if err := f.check(cmd); err != nil {
			return err
		}
		return next(ctx, cmd)
	}
}

func (f *failing) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if err := f.check(cmds...); err != nil {
			return err
		}
		return next(ctx, cmds)
	}
}

func TestP11_AFaultOfRedisGives503AndEndsNothing(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	w := newWorld(t, server)
	owner := w.logInWithDevice(w.site(binding), "alice")
	second := &client{w: w, site: owner.site, address: ownerAddress, device: webtest.NewDevice()}
	invitation := second.once(post("/login?user=alice")).Header()

	assert.OK(w, server.Admin().ACLSetUser(w.Context(), "default", "-hgetall").Err())
	assert.Equal(w, "a registration", second.device.Register(invitation, second.postAsDevice), http.StatusServiceUnavailable)
	for range 30 {
		w.clock.Advance(time.Minute)
		assert.Equal(w, "a page", owner.do(page).Code, http.StatusServiceUnavailable)
	}
	assert.Equal(w, "a refresh", owner.device.Refresh(owner.postAsDevice), http.StatusServiceUnavailable)
	assert.OK(w, server.Admin().ACLSetUser(w.Context(), "default", "+hgetall").Err())
	thief := owner.copy()
	w.browse(time.Hour, "alice", owner, second)
	thief.isRefused(page)
}

func TestP11_AWriteThatFailsChangesNoVerdict(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	client, writes := w.clock.NewClient(t, w.redis), &failing{text: ownerAddress} // which a new winner and an end both have
	client.AddHook(writes)
	reg := assert.Must(registry.New(client, w.reg.Config()))
	owner := w.logIn(newSite(reg, detecting), "alice")
	thief := owner.copy()
	w.browse(3*interval, "alice", owner)

	writes.on.Store(true)
	w.browse(12*interval, "alice", owner)
	assert.Equal(w, "it was logged", strings.Contains(w.log.String(), "cannot record which browser"), true)
	assert.Equal(w, "the cookies stay small", len(owner.jar.header()) <= maxCookieBytes, true)
	writes.on.Store(false)
	w.browse(3*interval, "alice", owner)

	writes.on.Store(true)
	assert.Equal(w, "a copy that cannot be ended", thief.do(page).Code, http.StatusServiceUnavailable)
	writes.on.Store(false)
	thief.isRefused(page)
	assert.Equal(w, "the conversation", w.fate(owner.token()), "stolen")
}

func TestP11_ALostWinnerIsNoFalseAlarm(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	w := newWorld(t, server)
	owner, admin := w.logIn(w.site(detecting), "alice"), server.Admin()
	key := admin.Keys(w.Context(), "*:c:"+string(owner.token().ID())).Val()[0]
	for lost := range 20 { // minutes, as when a replica that lags is promoted
		before, jarBefore := admin.Dump(w.Context(), key).Val(), owner.jar
		w.browse(time.Duration(lost)*time.Minute, "alice", owner)
		assert.OK(w, admin.RestoreReplace(w.Context(), key, forever, before).Err())
		page.send(owner.site, ownerAddress, jarBefore) // a late request may elect another mark now
		w.browse(time.Minute, "alice", owner)
	}
	w.share(owner, owner.copy())
	assert.Equal(w, "the conversation", w.fate(owner.token()), "stolen")
}

func TestP11_ALostHandoverIsNoFalseAlarm(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	w := newWorld(t, server)
	s := w.site(detecting)
	owner, admin := w.logIn(s, "alice"), server.Admin()
	key := admin.Keys(w.Context(), "*:c:"+string(owner.token().ID())).Val()[0]
	before, wiki := admin.Dump(w.Context(), key).Val(), owner.handOver(s)
	assert.OK(w, admin.RestoreReplace(w.Context(), key, forever, before).Err())
	wiki.isRefused(page)
	w.browse(3*interval, "alice", owner, owner.handOver(s))
}

// The near cache follows the real clock, so this test does too.
func TestP11_NearCachesChangeNoVerdict(t *testing.T) {
	t.Parallel()
	for name, d := range map[string]redistest.Deployment{"redis": redistest.Start(t), "cluster": redistest.StartCluster(t, redistest.ClusterConfig{})} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := &world{T: t, redis: d, clock: new(redistest.Clock), log: new(testenv.Log)}
			w.reg = w.registry(registry.Config{})
			var sites []http.Handler
			var probes []*cachetest.Probe
			for range 2 {
				reg := w.registry(registry.Config{CacheBytes: cachetest.Bytes})
				sites, probes = append(sites, newSite(reg, httpsession.Config{DetectTheft: time.Second})), append(probes, cachetest.Attach(reg))
			}
			owner, seen := w.logIn(sites[0], "alice"), map[string]bool{}
			testenv.Eventually(t, "ten marks, and answers from both caches", func() bool {
				for i := range 20 {
					owner.site = sites[i%2]
					owner.wants(poll, "alice")
					seen[owner.jar[len(owner.jar)-1].name] = true
				}
				return len(seen) >= 10 && probes[0].Hits.Load() > 0 && probes[1].Hits.Load() > 0
			})
			thief := owner.copy()
			thief.site = sites[0]
			testenv.Eventually(t, "the copy to be caught", func() bool {
				return owner.do(poll).Code != http.StatusOK || thief.do(poll).Code != http.StatusOK
			})
			assert.Equal(w, "the conversation", w.fate(owner.token()), "stolen")
			owner.isRefused(poll)
			thief.isRefused(poll)
		})
	}
}
