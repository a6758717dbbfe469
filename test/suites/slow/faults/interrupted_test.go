//go:build unix

package faults

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestARestartDuringEndAllLeavesItWholeOrFailed(t *testing.T) {
	t.Parallel()
	for name, who := range map[string]func(context.Context, *registry.Registry) error{
		"anonymous": func(ctx context.Context, reg *registry.Registry) error {
			return errorOf2(reg.Conversations.CreateAnonymous(ctx))
		},
		"one shard": func(ctx context.Context, reg *registry.Registry) error {
			return errorOf2(reg.Conversations.Create(ctx, person("alice")))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const n = 3000
			server := redistest.Start(t, "--appendonly", "yes", "--appendfsync", "always")
			direct := open(t, server.NewClient(t), registry.Config{MaxPerUser: n})
			assert.OK(t, measure.Spread(t.Context(), 200, n, func(ctx context.Context, _ int) error { return who(ctx, direct) }))

			var pages atomic.Int32
			halfway, restarted := make(chan struct{}), make(chan struct{})
			reg := open(t, aroundSend(func(cmds []redis.Cmder, send func() error) error {
				cmd := cmds[len(cmds)-1]
				later := cmd.Name() == "scan" && cmd.Args()[1] != uint64(0) || cmd.Name() == "zscan" && cmd.Args()[2] != uint64(0) ||
					cmd.Name() == "zrange" && cmd.Args()[2] != "-inf"
				if later && pages.Add(1) == 3 {
					close(halfway)
					<-restarted
				}
				return send()
			}).on(server.NewClient(t)), registry.Config{})
			result := make(chan error, 1)
			go func() { result <- assert.ErrorOf(reg.Conversations.EndAll(t.Context())) }()
			select {
			case <-halfway:
			case err := <-result:
				t.Fatalf("EndAll gave %v before its third page", err)
			}
			server.Restart(t)
			close(restarted)

			if err := <-result; err != nil {
				assert.Is(t, "EndAll", err, registry.ErrUnavailable)
				return
			}
			left := 0
			for _, err := range direct.Conversations.All(t.Context()) {
				assert.OK(t, err)
				left++
			}
			assert.Equal(t, "conversations left", left, 0)
		})
	}
}

func TestAFaultOfRedisBeforeTheHandlerIsNoAttempt(t *testing.T) {
	t.Parallel()
	for name, step := range map[string]string{"at the claim": "evalsha", "at the read": "hgetall"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t)
			direct := open(t, server.NewClient(t), registry.Config{})
			var logouts inbox
			end := func() session {
				s := login(t, direct, "alice")
				assert.OK(t, direct.Conversations.End(t.Context(), s.ID))
				return s
			}
			var log testenv.Log
			var armed atomic.Bool
			reached, paused := make(chan struct{}), make(chan struct{})
			reg := open(t, aroundSend(func(cmds []redis.Cmder, send func() error) error {
				if slices.ContainsFunc(cmds, func(c redis.Cmder) bool { return c.Name() == step && !isHeartbeat(c.String()) }) && armed.CompareAndSwap(true, false) {
					close(reached)
					<-paused
				}
				return send()
			}).on(server.NewClient(t)), registry.Config{OpTimeout: 2 * time.Second, Logger: log.Logger()})
			// With this lease, a claim that nobody knew of would never come again.
			listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout, Lease: time.Hour})
			logouts.await(t, end().ID) // which loads the scripts
			awaitNoBacklog(t, direct)

			armed.Store(true)
			s := end()
			<-reached
			server.Pause(t)
			close(paused)
			// The listener's other calls may time out sooner than that step.
			since := time.Now()
			testenv.Eventually(t, "the step to time out", func() bool { return log.Contains("keeps trying") && time.Since(since) > 3*time.Second })
			server.Resume(t)

			assert.Equal(t, "the attempt", logouts.await(t, s.ID).Attempt, 1)
			awaitNoBacklog(t, direct)
			assert.Equal(t, "deliveries", len(logouts.of(s.ID)), 1)
			assert.Equal(t, "failures in the log", log.Count("a logout failed"), 0)
		})
	}
}

// docs/login.md tells the app to expect this.
func TestALoginThatFailsAfterItWasStoredFreesItsSeatAndHasALogout(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	var stored sync.Map
	direct := open(t, server.NewClient(t), registry.Config{MaxPerUser: 1})
	first := login(t, direct, "alice")
	reg := open(t, server.NewClient(t), registry.Config{
		MaxPerUser: 1, WaitForReplicas: 1, OpTimeout: 8 * time.Second,
		OnEnd: func(_ context.Context, n registry.Notice) { stored.Store(n.Reason, n.ID) },
	})
	if err := errorOf2(reg.Conversations.Create(t.Context(), person("alice"))); !errors.Is(err, registry.ErrUnavailable) {
		t.Fatalf("with no replica, the login gave %v", err)
	}
	id, withdrawn := stored.Load(registry.ReasonLogout)
	if !withdrawn {
		t.Fatal("the login returned before it had ended its own conversation")
	}
	var logouts inbox
	listen(t, expiry.Listener{Registry: direct, Logout: logouts.logout})
	assert.Equal(t, "the reason", logouts.await(t, id.(registry.ID)).Reason, registry.ReasonLogout)
	assert.Equal(t, "the first one's", logouts.await(t, first.ID).Reason, registry.ReasonEvicted)
}

// Package openid keeps a revocation on record in such a conversation.
func TestEndAllLeavesAKeyedRecordThatItsOwnEndsHaveCaused(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	keeper := open(t, d.NewClient(t), registry.Config{}).Conversations
	_, before, err := keeper.CreateAnonymous(ctx, registry.WithKey("before"))
	assert.OK(t, err)
	reg := open(t, d.NewClient(t), registry.Config{OnEnd: func(ctx context.Context, n registry.Notice) {
		if n.UserID != "" {
			ended := d.Admin().Time(ctx).Val()
			testenv.Eventually(t, "the next millisecond", func() bool { return d.Admin().Time(ctx).Val().Sub(ended) > time.Millisecond })
			assert.OK(t, errorOf2(keeper.CreateAnonymous(ctx, registry.WithKey("meanwhile"))))
		}
	}})
	admin(t, reg, "alice")
	assert.Equal(t, "conversations ended", assert.Must(reg.Conversations.EndAll(ctx)), 2)
	assert.Is(t, "the earlier one", assert.ErrorOf(keeper.PeekID(ctx, before.ID)), registry.ErrNotFound)
	assert.Is(t, "the later one", assert.ErrorOf(keeper.PeekKey(ctx, "meanwhile")), nil)
}
