//go:build unix

package faults

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

var rosterKey = record.NewKeys(record.DefaultPrefix, 0).Of(0, record.Groups, "").Name

// service is a group of listeners.
type service struct {
	inbox
	t        *testing.T
	listener expiry.Listener
}

// enrol returns a service that is on the roster, and does not run yet.
func enrol(t *testing.T, reg *registry.Registry, group string) *service {
	t.Helper()
	s := &service{t: t}
	s.listener = expiry.Listener{Registry: reg, Group: group, Logout: s.logout}
	assert.OK(t, s.listener.Enrol(t.Context()))
	return s
}

func (s *service) run() (stop func()) { return listen(s.t, s.listener) }

// gets waits for a logout, which must come with its data.
func (s *service) gets(ended session) {
	s.t.Helper()
	assert.Equal(s.t, s.listener.Group+" has lost the data", s.await(s.t, ended.ID).DataLost, false)
}

func logInAndOut(t *testing.T, reg *registry.Registry, user string) session {
	t.Helper()
	s := login(t, reg, user)
	assert.OK(t, reg.Conversations.End(t.Context(), s.ID))
	return s
}

// silentFor rewrites a group's entry, as if its listeners had stopped that long ago.
func silentFor(t *testing.T, client redis.UniversalClient, group string, d time.Duration) {
	t.Helper()
	seen := time.Now().Add(-d).UnixMilli()
	const retention = int64(store.DefaultRetention / time.Millisecond)
	assert.OK(t, client.HSet(t.Context(), rosterKey, group, fmt.Sprint(seen, seen, seen+retention, retention)).Err())
}

func TestAGroupThatRunsRestoresALostRosterForOneThatIsDown(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string][]any{
		"removed": {"del", rosterKey}, "no hash": {"set", rosterKey, "rubbish"},
		"one entry undone": {"hdel", rosterKey, "down"}, "one entry damaged": {"hset", rosterKey, "down", "rubbish"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := redistest.Start(t)
			reg := open(t, d.NewClient(t), registry.Config{})
			up, down := enrol(t, reg, "up"), enrol(t, reg, "down")
			stop := up.run()
			up.gets(logInAndOut(t, reg, "alice"))
			onMasters(t, d, damage...)
			s := logInAndOut(t, reg, "bob")
			up.gets(s)
			stop()
			down.run()
			down.gets(s)
		})
	}
}

func TestADamagedEntryOfTheRosterStillCountsAsAGroup(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	up, down := enrol(t, reg, "up"), enrol(t, reg, "down")
	onMasters(t, d, "hset", rosterKey, "down", "rubbish", "No Name", "rubbish")
	s := logInAndOut(t, reg, "alice")
	up.run()
	up.gets(s)
	if dump := fmt.Sprint(d.Admin().HGetAll(t.Context(), rosterKey).Val()); strings.Contains(dump, "rubbish") {
		t.Errorf("the roster was not mended: %s", dump)
	}
	down.run()
	down.gets(s)
}

func TestAGroupFindsItsLogoutsThoughTheRosterWasLostWhileAllWereDown(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	gone, back := enrol(t, reg, "gone"), enrol(t, reg, "back")
	s, stop := logInAndOut(t, reg, "alice"), gone.run()
	gone.gets(s)
	stop()
	onMasters(t, d, "del", rosterKey)
	back.run()
	back.gets(s)
}

func TestAListenerWorksThoughItsRosterIsEvictedAtOnce(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t, "--maxmemory-policy", "volatile-lru")
	reg := open(t, d.NewClient(t), registry.Config{})
	s := logInAndOut(t, reg, "alice")
	onMasters(t, d, "config", "set", "maxmemory", 1)
	var logouts inbox
	listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
	assert.Equal(t, "the reason", logouts.await(t, s.ID).Reason, registry.ReasonLogout)
}

func TestADamagedQueueHoldsUpNoOtherShardAndNoGroup(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	onMasters(t, d, "set", keysOf(reg).Of(0, record.Due, "").Name, "rubbish") // beside the roster
	services := []*service{enrol(t, reg, "a"), enrol(t, reg, "b"), enrol(t, reg, "c")}
	onMasters(t, d, "mset", keyOf(reg, "alice", "due:b"), "rubbish", keyOf(reg, "alice", "queue:b"), "rubbish")
	s := logInAndOut(t, reg, "alice")
	for _, service := range services {
		stop := service.run()
		service.gets(s)
		stop()
		assert.Equal(t, "deliveries", len(service.of(s.ID)), 1)
	}
}

// No script runs on a slot while it moves, so the group cannot renew its entry.
func TestAListenerStartsWhileTheSlotOfTheRosterMoves(t *testing.T) {
	t.Parallel()
	d := redistest.StartCluster(t, redistest.ClusterConfig{})
	client := d.NewClient(t)
	reg := open(t, client, registry.Config{})
	first, second := enrol(t, reg, "first"), enrol(t, reg, "second")
	silentFor(t, client, "first", time.Hour)
	slot := d.SlotOf(t, rosterKey)
	move := d.BeginMove(t, d.MasterOfSlot(t, slot), d.MasterOfSlot(t, 16383), slot)
	first.run()
	s := logInAndOut(t, reg, "alice")
	first.gets(s)
	move.Finish(t)
	second.run()
	second.gets(s)
	testenv.Eventually(t, "the renewal", func() bool {
		roster, _ := port.Of(reg).Roster(t.Context())
		e, active := roster.Find("first")
		return active && e.Silence < time.Hour
	})
}

// In a rolling deployment, one listener stops just as a new group has started.
func TestAListenerThatShutsDownTakesNothingFromANewGroup(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	var stopping atomic.Bool
	running, shutDown := context.WithCancel(t.Context())
	defer shutDown()
	old := enrol(t, open(t, aroundSend(func(cmds []redis.Cmder, send func() error) error {
		if stopping.Load() && slices.ContainsFunc(cmds, func(c redis.Cmder) bool { return slices.Contains(c.Args(), any(rosterKey)) }) {
			shutDown()
			for _, cmd := range cmds {
				cmd.SetErr(running.Err())
			}
			return running.Err()
		}
		return send()
	}).on(d.NewClient(t)), registry.Config{}), "old")
	returned := make(chan error)
	go func() { returned <- old.listener.Run(running) }()
	s := login(t, reg, "bob")
	old.gets(logInAndOut(t, reg, "alice"))

	young := enrol(t, reg, "young")
	stopping.Store(true)
	assert.OK(t, reg.Conversations.End(t.Context(), s.ID))
	assert.OK(t, <-returned)
	young.run()
	young.gets(s)
}

func TestAGroupThatReturnsAsItIsBeingForgottenKeepsItsNewLogouts(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	staying := enrol(t, reg, "staying")
	silentFor(t, d.Admin(), "back", 3*store.DefaultRetention)
	back := enrol(t, reg, "back")
	s, stop := logInAndOut(t, reg, "alice"), staying.run()
	staying.gets(s)
	stop()
	assert.OK(t, port.Of(reg).Forget(t.Context(), "back")) // by a roster from before its return
	back.run()
	back.gets(s)
}

func TestAGroupIsForgottenOnlyWithAllItsKeys(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	ctx, admin, reg := t.Context(), d.Admin(), open(t, d.NewClient(t), registry.Config{})
	staying, _ := enrol(t, reg, "staying"), enrol(t, reg, "gone")
	s, stop := logInAndOut(t, reg, "alice"), staying.run()
	staying.gets(s)
	stop()
	silentFor(t, admin, "gone", 3*store.DefaultRetention)
	lease := time.Now().Add(time.Hour).UnixMilli() // of a listener that died in its handler
	onMasters(t, d, "zadd", keyOf(reg, "alice", "due:gone"), "xx", lease, string(s.ID)+"alice")
	assert.OK(t, port.Of(reg).Forget(ctx, "gone"))
	assert.Equal(t, "it is on the roster", admin.HExists(ctx, rosterKey, "gone").Val(), false)
	for _, key := range admin.Keys(ctx, "*").Val() {
		if key != rosterKey && admin.PTTL(ctx, key).Val() == -1 {
			t.Errorf("%s is left for good", key)
		}
	}
}

// As after a deployment that named a group after each host.
func TestGroupsThatHaveLapsedLeaveRoomForANewOne(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	for i := range queue.MaxGroups {
		silentFor(t, d.Admin(), fmt.Sprint("host", i), store.DefaultRetention+time.Hour)
	}
	billing := enrol(t, reg, "billing")
	billing.run()
	billing.gets(logInAndOut(t, reg, "alice"))
}

func TestGroupsEnrolShareAndGoOnAFullServerWithTheMinimalACLAndLostReplies(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	minimal, _ := documentedACL(t)
	grant(t, d, minimal)
	proxy := redistest.StartProxy(t, d)
	var ends atomic.Int64
	client := appClient(t, proxy)
	reg := open(t, client, registry.Config{OnEnd: func(context.Context, registry.Notice) { ends.Add(1) }})
	s := login(t, reg, "alice", brief())
	onMasters(t, d, "config", "set", "maxmemory", 1)
	losingReply := func(key string, do func()) {
		t.Helper()
		lost := proxy.DropReply(func(args []string) bool { return strings.HasPrefix(args[0], "EVAL") && slices.Contains(args, key) }, nil)
		do()
		select {
		case <-lost:
		case <-time.After(testenv.Patience):
			t.Errorf("no script on %s lost its reply", key)
		}
	}

	kept := enrol(t, reg, "kept")
	var removed *service
	losingReply(rosterKey, func() { removed = enrol(t, reg, "removed") })
	losingReply(keyOf(reg, "alice", "due:removed"), func() {
		defer kept.run()()
		kept.gets(s)
		testenv.Eventually(t, "the hook", func() bool { return ends.Load() > 0 })
	})
	losingReply(rosterKey, func() {
		operator, err := store.New(client, store.Config{Prefix: record.DefaultPrefix, OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)})
		assert.OK(t, err)
		dropped, err := queue.New(operator).RemoveGroup(t.Context(), "removed")
		assert.OK(t, err)
		assert.Equal(t, "dropped", dropped, 1)
	})
	assert.Equal(t, "calls of OnEnd, and logouts", fmt.Sprint(ends.Load(), len(kept.of(s.ID)), len(removed.of(s.ID))), "1 1 0")
	assert.Equal(t, "queues", len(d.Admin().Keys(t.Context(), "*:due*").Val()), 0)
	assert.Equal(t, "the data is kept", d.Admin().HExists(t.Context(), keyOf(reg, "alice", "c:"+string(s.ID)), "anote").Val(), false)
}

func TestAGroupThatIsRemovedWhileItRunsEnrolsAgain(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	other, removed := enrol(t, reg, "other"), enrol(t, reg, "removed")
	other.run()
	removed.run()
	removed.gets(logInAndOut(t, reg, "alice"))
	silentFor(t, d.Admin(), "removed", store.DefaultRetention)
	testenv.Eventually(t, "its return", func() bool {
		roster, _ := port.Of(reg).Roster(t.Context())
		return len(roster.Active()) == 2
	})
	s := logInAndOut(t, reg, "bob")
	other.gets(s)
	removed.gets(s)
}
