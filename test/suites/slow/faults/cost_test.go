//go:build unix

package faults

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// These tests count what Redis is asked to do. They time nothing.

// calls returns how often the masters have run the commands, in scripts too.
func calls(t *testing.T, d redistest.Deployment, commands ...string) (total int) {
	for _, master := range d.Masters(t) {
		info := master.Admin().Info(t.Context(), "commandstats").Val()
		for _, command := range commands {
			count, _, _ := strings.Cut(strings.TrimPrefix(measure.Field(info, "cmdstat_"+command), "calls="), ",")
			n, _ := strconv.Atoi(count)
			total += n
		}
	}
	return total
}

func bytesSent(t *testing.T, d redistest.Deployment) (total int) {
	for _, master := range d.Masters(t) {
		n, err := strconv.Atoi(master.Info("total_net_output_bytes"))
		assert.OK(t, err)
		total += n
	}
	return total
}

func loginOften(t *testing.T, regs []*registry.Registry, user string, callers, n int) {
	t.Helper()
	assert.OK(t, measure.Spread(t.Context(), callers, n, func(ctx context.Context, i int) error {
		return errorOf2(regs[i%len(regs)].Conversations.Create(ctx, person(user)))
	}))
}

func wantAtMost(t *testing.T, what string, got, most int) {
	t.Helper()
	if got > most {
		t.Errorf("%s: got %d, want at most %d", what, got, most)
	}
}

func TestABurstOfLoginsAtTheLimitReadsTheSeatsOnceAnInstance(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		var regs []*registry.Registry
		for range 8 {
			regs = append(regs, open(t, d.NewClient(t), registry.Config{}))
		}
		loginOften(t, regs, "alice", 16, 1000)
		before := calls(t, d, "hgetall")
		loginOften(t, regs, "alice", 400, 400)
		wantAtMost(t, "readings of all seats", calls(t, d, "hgetall")-before, 2*len(regs))
		live, err := regs[0].Conversations.List(t.Context(), "alice")
		assert.OK(t, err)
		assert.Equal(t, "live conversations", len(live), 1000)
	})
}

func TestALoweredLimitIsMetInSmallStepsThatEachHaveTheirTimeout(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		loginOften(t, []*registry.Registry{open(t, d.NewClient(t), registry.Config{MaxPerUser: 5000})}, "alice", 64, 2000)
		opts := d.Options()
		opts.Dialer = (&netsim.Network{RTT: 100 * time.Millisecond}).Dial // the steps together outlast OpTimeout
		reg, before := open(t, redistest.NewClient(t, opts), registry.Config{MaxPerUser: 50, OpTimeout: 5 * time.Second}), calls(t, d, "hgetall")
		login(t, reg, "alice")
		wantAtMost(t, "readings of all seats", calls(t, d, "hgetall")-before, 2)
		live, err := open(t, d.NewClient(t), registry.Config{}).Conversations.List(t.Context(), "alice")
		assert.OK(t, err)
		assert.Equal(t, "live conversations", len(live), 50)
	})
}

var fourMiB = registry.WithAttributes(registry.Attr[string]("a").To(nearlyTwoMiB), registry.Attr[string]("b").To(nearlyTwoMiB))

func TestEndingReadsNoAttribute(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		ctx, reg := t.Context(), open(t, d.NewClient(t), registry.Config{})
		for range 3 {
			assert.OK(t, errorOf2(reg.Conversations.CreateAnonymous(ctx, fourMiB)))
		}
		ended, replaced, watched := login(t, reg, "alice", fourMiB), login(t, reg, "bob", fourMiB), login(t, reg, "carol", fourMiB)
		before := bytesSent(t, d)
		watch, cancel := reg.Conversations.Watch(ctx, watched.Conversation)
		defer cancel()
		assert.OK(t, reg.Conversations.End(ctx, ended.ID))
		login(t, reg, "dave", registry.Replacing(replaced.ID))
		n, err := reg.Conversations.EndAll(ctx)
		assert.OK(t, err)
		assert.Equal(t, "ended", n, 5)
		awaitEnd(t, watch, registry.ReasonRevoked)
		wantAtMost(t, "bytes that Redis sent", bytesSent(t, d)-before, 1<<20)
	})
}

// Together they could outlast any timeout.
func TestListsWalksAndListenersReadFewLargeConversationsAtOnce(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		const n = 6
		var underWay, most atomic.Int64
		opts := d.Options()
		opts.Dialer, opts.ReadTimeout = (&netsim.Network{RTT: 5 * time.Millisecond}).Dial, testenv.Patience
		reg := open(t, aroundSend(func(cmds []redis.Cmder, send func() error) error {
			for _, cmd := range cmds {
				if cmd.Name() == "hgetall" && strings.Contains(fmt.Sprint(cmd.Args()[1]), ":c:") {
					most.Store(max(most.Load(), underWay.Add(1)))
					defer underWay.Add(-1)
				}
			}
			return send()
		}).on(redistest.NewClient(t, opts)), registry.Config{})
		var sessions []session
		for range n {
			sessions = append(sessions, login(t, reg, "alice", fourMiB))
		}

		found, err := reg.Conversations.List(t.Context(), "alice")
		assert.OK(t, err)
		for c, err := range reg.Conversations.All(t.Context()) {
			assert.OK(t, err)
			found = append(found, c)
		}
		assert.OK(t, assert.ErrorOf(reg.Conversations.EndUser(t.Context(), "alice")))
		var logouts inbox
		listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
		for _, s := range sessions {
			found = append(found, logouts.await(t, s.ID).Conversation)
		}
		assert.Equal(t, "conversations read", len(found), 3*n)
		for _, c := range found {
			assert.Equal(t, "attributes", len(c.AttributeNames()), 3)
		}
		wantAtMost(t, "large reads at once", int(most.Load()), 2)
	})
}

func TestReadsThatAreDueForRenewalShareOneScript(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		const idle = 40 * time.Second
		reg := open(t, d.NewClient(t), registry.Config{IdleTimeout: idle})
		for name, read := range map[string]func(context.Context, registry.Token) (*registry.Conversation, error){
			"Peek": reg.Conversations.Peek, "Get": reg.Conversations.Get,
		} {
			s := login(t, reg, "alice")
			time.Sleep(time.Until(s.Created.Add(idle/20 + time.Millisecond)))
			before, began := calls(t, d, "eval", "evalsha"), time.Now()
			var wg sync.WaitGroup
			for range 20 {
				wg.Go(func() {
					for range 10 {
						if _, err := read(t.Context(), s.token); err != nil {
							t.Error(err)
						}
					}
				})
			}
			wg.Wait()
			// A read that was under way during a script may follow it with its own.
			wantAtMost(t, "scripts for 200 calls of "+name, calls(t, d, "eval", "evalsha")-before, 21*int(1+time.Since(began)/(idle/20)))
		}
	})
}

func TestAFullServerRefusesALoginFarOverTheLimitAtOnce(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	loginOften(t, []*registry.Registry{open(t, server.NewClient(t), registry.Config{})}, "alice", 16, 1000)
	onMasters(t, server, "CONFIG", "SET", "maxmemory", "1")
	before := calls(t, server, "eval", "evalsha")
	err := errorOf2(open(t, server.NewClient(t), registry.Config{MaxPerUser: 900}).Conversations.Create(t.Context(), person("alice")))
	if err == nil || !strings.Contains(err.Error(), "OOM") {
		t.Errorf("the login gave %v", err)
	}
	wantAtMost(t, "scripts", calls(t, server, "eval", "evalsha")-before, 20)
}

func TestLoginsAfterALoweredLimitReadNoLongList(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	loginOften(t, []*registry.Registry{open(t, server.NewClient(t), registry.Config{MaxPerUser: 5000})}, "alice", 64, 5000)
	reg := open(t, server.NewClient(t), registry.Config{MaxPerUser: 100})
	login(t, reg, "alice")
	stored := server.Admin().ZCard(t.Context(), keyOf(reg, "alice", "o:alice")).Val()
	assert.Equal(t, "there is an eviction order", stored > 0, true)
	wantAtMost(t, "IDs in the eviction order", int(stored), 500)
}

func TestOneCallersDeadlineFailsNobodyElsesLargeRead(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	opts := server.Options()
	opts.Dialer = (&netsim.Network{RTT: 20 * time.Millisecond}).Dial
	direct, reg := open(t, server.NewClient(t), registry.Config{}), open(t, redistest.NewClient(t, opts), registry.Config{})
	for range 60 {
		login(t, direct, "alice", registry.WithAttributes(registry.Attr[string]("a").To(nearlyTwoMiB[:200<<10])))
	}
	var tries atomic.Int64
	defer keepCalling(1, func() {
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(60+15*(tries.Add(1)%10))*time.Millisecond)
		defer cancel()
		_, _ = reg.Conversations.List(ctx, "alice")
	})()
	for tries.Load() < 20 {
		assert.OK(t, assert.ErrorOf(reg.Conversations.List(t.Context(), "alice")))
	}
}
