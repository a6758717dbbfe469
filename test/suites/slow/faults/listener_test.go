//go:build unix

package faults

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestKilledOrStoppedListenerUnderLoad(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		l := startLoad(t, d, terms{noListeners: true, groups: 3})
		repeat(t, func() {
			killed := startListenerProcess(t, d, time.Second)
			killed.await("entered", 5)
			killed.Kill()
			stopped := startListenerProcess(t, d, time.Second)
			stopped.await("entered", 5)
			stopped.Pause(t)

			l.listen()
			for _, id := range append(killed.said("entered"), stopped.said("entered")...) {
				if e := l.await(t, id); e.Attempt < 2 {
					t.Errorf("conversation %s came again as attempt %d", id, e.Attempt)
				}
			}
			stopped.Resume(t)
			stopped.await("cancelled", 5)
			stopped.finish("fail")
			l.resumed()
			for _, stop := range l.listeners {
				stop()
			}
		})
		l.listen()
		l.finish()
	})
}

func TestStaleListenerCannotUndoAnothersClaim(t *testing.T) {
	t.Parallel()
	for _, outcome := range []string{"succeed", "fail"} {
		t.Run(outcome, func(t *testing.T) {
			t.Parallel()
			d := redistest.Start(t)
			reg := open(t, d.NewClient(t), registry.Config{})
			s := login(t, reg, "alice")
			assert.OK(t, reg.Conversations.End(t.Context(), s.ID))
			claim := func() string {
				ctx, admin := t.Context(), d.Admin()
				return fmt.Sprint(
					admin.ZRangeWithScores(ctx, keyOf(reg, "alice", "due"), 0, -1).Val(),
					admin.HGetAll(ctx, keyOf(reg, "alice", "queue")).Val(),
					admin.HGetAll(ctx, keyOf(reg, "alice", "c:"+string(s.ID))).Val())
			}

			stale := startListenerProcess(t, d, time.Second)
			stale.await("entered", 1)
			stale.Pause(t)
			heir := startListenerProcess(t, d, time.Hour)
			heir.await("entered", 1)
			heirs := claim()

			stale.Resume(t)
			stale.await("cancelled", 1)
			assert.Equal(t, "the claim, after the stale listener tried to extend its lease", claim(), heirs)
			stale.finish(outcome)
			assert.Equal(t, "the claim, after the stale handler returned", claim(), heirs)

			heir.finish("succeed")
			awaitNoBacklog(t, reg)
			assert.Equal(t, "the heir's deliveries", len(heir.said("entered")), 1)
			assert.Equal(t, "the heir's cancelled handlers", len(heir.said("cancelled")), 0)
		})
	}
}

// The instance's other writes are held up for good, on every connection that they may take.
func TestAListenerRecordsALogoutWhileItsOtherWritesWait(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	opts := server.Options()
	opts.PoolSize = 4
	var held atomic.Int64
	gate, release := context.WithCancel(t.Context())
	defer release()
	reg := open(t, aroundSend(func(cmds []redis.Cmder, send func() error) error {
		for _, cmd := range cmds {
			for _, arg := range cmd.Args() {
				if p, ok := arg.(*string); ok && strings.Contains(*p, "held up") {
					held.Add(1)
					<-gate.Done()
				}
			}
		}
		return send()
	}).on(redistest.NewClient(t, opts)), registry.Config{OpTimeout: time.Hour})
	ended, busy := login(t, reg, "alice"), login(t, reg, "bob")
	assert.OK(t, reg.Conversations.End(t.Context(), ended.ID))

	var logouts inbox
	jammed, jam := context.WithCancel(t.Context())
	defer jam()
	listen(t, expiry.Listener{Registry: reg, Lease: time.Hour, Logout: func(ctx context.Context, e registry.Ended) error {
		defer func() { <-jammed.Done() }()
		return logouts.logout(ctx, e)
	}})
	logouts.await(t, ended.ID)
	for i := range int64(2) {
		go func() { _ = note.Set(gate, busy.Conversation, "held up") }()
		testenv.Eventually(t, "a write to be held up", func() bool { return held.Load() > i })
	}
	jam()
	awaitNoBacklog(t, open(t, server.NewClient(t), registry.Config{}))
}

// The answer to a claim is held up until another listener has done the work.
func TestClaimThatArrivesAfterItsLeaseIsNotDelivered(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	proxy := redistest.StartProxy(t, d)
	reg := open(t, d.NewClient(t), registry.Config{})
	s := login(t, reg, "alice")
	assert.OK(t, reg.Conversations.End(t.Context(), s.ID))

	held, release := context.WithCancel(t.Context())
	var claimed atomic.Bool
	enrol(t, reg, "") // so that the next script is the claim
	proxy.DropReply(isWork, func() { claimed.Store(true); <-held.Done() })
	var logouts inbox
	opts := proxy.Options()
	opts.ReadTimeout = -1
	stalled := open(t, redistest.NewClient(t, opts), registry.Config{})
	// The claim takes its only handler, so the other listener does not stand by for it.
	stopStalled := listen(t, expiry.Listener{Registry: stalled, Logout: logouts.logout, Lease: time.Second, Concurrency: 1})
	testenv.Eventually(t, "the claim", claimed.Load)
	listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
	assert.Equal(t, "the attempt", logouts.await(t, s.ID).Attempt, 2)
	awaitNoBacklog(t, reg)
	release()
	stopStalled()
	assert.Equal(t, "deliveries", len(logouts.of(s.ID)), 1)
}
