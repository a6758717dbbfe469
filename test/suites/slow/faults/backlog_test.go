//go:build unix

package faults

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// Conversations of this size fill 32 MB with few logins.
const bulky, ballast = 64 << 10, registry.Attr[string]("ballast")

// losses counts what an instance reports to have dropped.
type losses struct {
	store.Observer
	dropped, logouts, leftovers atomic.Int64
}

func countLosses(reg *registry.Registry) *losses {
	cachetest.Attach(reg) // which answers for the rest
	l := &losses{Observer: port.Of(reg).Store.Observer()}
	port.Of(reg).Store.Observe(l)
	return l
}

func (l *losses) Dropped(_ context.Context, _ string, n int) { l.dropped.Add(int64(n)) }

func (l *losses) GaveWay(_ context.Context, what store.Excess, n int) {
	switch what {
	case store.GroupLogouts:
		l.logouts.Add(int64(n))
	case store.UserLeftovers:
		l.leftovers.Add(int64(n))
	}
}

// leaveLogouts logs in and out n times. The data is written in between, as an app would.
func leaveLogouts(t *testing.T, reg *registry.Registry, user func() string, n, size int) (ended []session) {
	t.Helper()
	data := strings.Repeat("x", size)
	for range n {
		s := login(t, reg, user())
		assert.OK(t, ballast.Set(t.Context(), s.Conversation, data), reg.Conversations.End(t.Context(), s.ID))
		ended = append(ended, s)
	}
	return ended
}

func delivered(in *inbox, ended []session) (n int) {
	for _, s := range ended {
		n += min(len(in.of(s.ID)), 1)
	}
	return n
}

func TestWaitingLogoutsGiveWayToLogins(t *testing.T) {
	t.Parallel()
	retired := func(t *testing.T, reg *registry.Registry) func() {
		enrol(t, reg, "a")
		enrol(t, reg, "b")
		return listen(t, expiry.Listener{Registry: reg, Logout: new(inbox).logout})
	}
	nobody := func(*testing.T, *registry.Registry) func() { return func() {} }
	failing := func(t *testing.T, reg *registry.Registry) func() {
		return listen(t, expiry.Listener{Registry: reg, Logout: func(context.Context, registry.Ended) error { return errors.New("no") }})
	}
	for name, tc := range map[string]struct {
		listeners func(*testing.T, *registry.Registry) (stop func())
		size      int
	}{
		"retired groups": {retired, 2_000_000}, "no listener": {nobody, 256 << 10}, "a handler that fails": {failing, 2_000_000},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var log testenv.Log
			reg := open(t, redistest.Start(t, "--maxmemory", "32mb").NewClient(t), registry.Config{Logger: log.Logger()})
			lost, idle := countLosses(reg), login(t, reg, "idle")
			stop := tc.listeners(t, reg)
			leaveLogouts(t, reg, newUser, 36<<20/tc.size, tc.size)
			stop()
			assert.OK(t, assert.ErrorOf(reg.Conversations.Get(t.Context(), idle.token)))
			testenv.Eventually(t, "the drops to be counted and logged", func() bool {
				return lost.logouts.Load() > 0 && lost.dropped.Load() == lost.logouts.Load() && log.Contains(string(store.GroupLogouts))
			})
		})
	}
}

// On a Cluster, one user's logouts are all on one master, so the share must be that master's.
func TestOneUsersBacklogGivesWayOldestFirstAndSparesOthers(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		reg := open(t, d.NewClient(t), registry.Config{})
		lost := countLosses(reg)
		others := leaveLogouts(t, reg, func() string { return "bob" }, 3, bulky)
		flood := leaveLogouts(t, reg, func() string { return "alice" }, 300, bulky)

		var logouts inbox
		listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
		awaitNoBacklog(t, reg)
		testenv.Eventually(t, "each logout to be delivered or counted", func() bool { return delivered(&logouts, flood)+int(lost.dropped.Load()) >= len(flood) })
		assert.Equal(t, "another user's logouts", delivered(&logouts, others), len(others))
		assert.Equal(t, "of the oldest 100", delivered(&logouts, flood[:100]), 0)
		assert.Equal(t, "of the newest 80", delivered(&logouts, flood[220:]), 80)
		assert.Is(t, "a read after a dropped logout", assert.ErrorOf(reg.Conversations.Get(t.Context(), flood[0].token)), registry.ErrNotFound)
		if ttl := d.NewClient(t).PTTL(t.Context(), keyOf(reg, "alice", "c:"+string(flood[0].ID))).Val(); ttl > port.Of(reg).Store.ResendWindow {
			t.Errorf("what a dropped logout leaves lasts for %v", ttl)
		}
	}, "--maxmemory", "32mb")
}

// keepChecking writes enough for the instance to check the share twice.
func keepChecking(t *testing.T, reg *registry.Registry) {
	t.Helper()
	s := login(t, reg, newUser())
	for i := range 2 {
		assert.OK(t, ballast.Set(t.Context(), s.Conversation, strings.Repeat(strconv.Itoa(i), 1<<20)))
	}
}

func TestAGroupThatIsDownLosesNothingBelowTheShare(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t, "--maxmemory", "32mb")
	reg := open(t, d.NewClient(t), registry.Config{})
	lost, down := countLosses(reg), enrol(t, reg, "down")
	silentFor(t, d.Admin(), "down", time.Hour)
	ended := leaveLogouts(t, reg, func() string { return "alice" }, 90, bulky) // far more than a 256th of it
	keepChecking(t, reg)
	down.run()
	for _, s := range ended {
		down.gets(s)
	}
	assert.Equal(t, "dropped", lost.dropped.Load(), 0)
}

func TestAfterEndAllOnlyAGroupThatIsAwayLosesLogouts(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t, "--maxmemory", "32mb")
	reg := open(t, d.NewClient(t), registry.Config{})
	lost, behind := countLosses(reg), enrol(t, reg, "behind")
	var all []session
	for range 200 { // half of Redis
		all = append(all, login(t, reg, newUser(), registry.WithAttributes(ballast.To(strings.Repeat("x", bulky)))))
	}
	assert.OK(t, assert.ErrorOf(reg.Conversations.EndAll(t.Context())))
	keepChecking(t, reg)
	assert.Equal(t, "dropped while the group is at work", lost.dropped.Load(), 0)

	silentFor(t, d.Admin(), "behind", time.Hour)
	testenv.Eventually(t, "the backlog to give way", func() bool {
		assert.OK(t, ballast.Set(t.Context(), login(t, reg, "writer", registry.WithKey("one")).Conversation, strings.Repeat("x", bulky)))
		return lost.dropped.Load() > 0
	})
	behind.run()
	testenv.Eventually(t, "the rest to be delivered", func() bool { return delivered(&behind.inbox, all)+int(lost.dropped.Load()) >= len(all) })
}

// Nothing is written then, and under the least ACL the limit is unknown too.
func TestARedisThatIsFullOfWaitingLogoutsTakesLoginsAgain(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	leaveLogouts(t, open(t, d.NewClient(t), registry.Config{}), newUser, 14, 1<<20)
	onMasters(t, d, "config", "set", "maxmemory", "12mb")
	assert.OK(t, d.Admin().Do(t.Context(), "acl", "setuser", "default", "-info").Err())
	reg := open(t, d.NewClient(t), registry.Config{})
	testenv.Eventually(t, "a login", func() bool {
		_, _, err := reg.Conversations.Create(t.Context(), person("alice"))
		return err == nil
	})
}

func TestOneUsersTombstonesAreBounded(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	const logins, allowance = 2200, 2000
	reg := open(t, d.NewClient(t), registry.Config{})
	lost, began := countLosses(reg), time.Now()
	keyed := assert.Must(reg.Conversations.Register(t.Context(), "key", person("alice")))
	assert.OK(t, store.Each(t.Context(), make([]int, logins), func(ctx context.Context, _ int) error {
		_, c, err := reg.Conversations.Create(ctx, person("alice"))
		if err != nil {
			return err
		}
		return reg.Conversations.End(ctx, c.ID)
	}))
	var logouts inbox
	listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
	awaitNoBacklog(t, reg)
	assert.OK(t, reg.Conversations.End(t.Context(), keyed.ID))
	other := logInAndOut(t, reg, "bob")
	awaitNoBacklog(t, reg)

	lasting, client := 0, d.NewClient(t)
	logouts.mu.Lock()
	defer logouts.mu.Unlock()
	assert.Equal(t, "logouts", len(logouts.events), logins+2)
	for id := range logouts.events {
		ttl := client.PTTL(t.Context(), keysOf(reg).Conversation(record.ID(id)).Name).Val()
		if ttl > port.Of(reg).Store.ResendWindow {
			lasting++
		} else if id == keyed.ID || id == other.ID || ttl < 0 && time.Since(began) < port.Of(reg).Store.ResendWindow { // a resent login needs it
			t.Errorf("the tombstone of %s has the TTL %v", id, ttl)
		}
	}
	if regained := int(time.Since(began) * allowance / (30 * time.Minute)); lasting < allowance || lasting > allowance+regained+2 {
		t.Errorf("%d tombstones last, of %d", lasting, logins)
	}
	testenv.Eventually(t, "the rest to be counted", func() bool { return int(lost.leftovers.Load()) == logins+2-lasting })
}

func TestWhatOneUsersLoginsLeaveForRepeatsIsBounded(t *testing.T) {
	t.Parallel()
	const allowance, beyond = 200, 20
	ctx, d := t.Context(), redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	lost, began, cutShort := countLosses(reg), time.Now(), 0
	for made := 0; cutShort < beyond; made++ {
		if made > allowance+beyond+2+int(time.Since(began).Seconds()) {
			t.Fatalf("of %d logins, only %d were cut short", made, cutShort)
		}
		token, pending, err := reg.Conversations.CreatePending(ctx, person("alice"))
		assert.OK(t, err)
		_, _, err = assert.Must(reg.Conversations.TryPending(ctx, token)).Complete(ctx, person("alice"), registry.Provisional())
		assert.OK(t, err)
		absorbed, receipt := "c:"+string(pending.ID), "r:"+string(record.DigestFor("repeat", "alice", string(token)))
		if max(d.Admin().PTTL(ctx, keyOf(reg, "alice", absorbed)).Val(), d.Admin().PTTL(ctx, keyOf(reg, "alice", receipt)).Val()) <= time.Minute {
			assert.Equal(t, "the allowance is used up", made >= allowance, true)
			cutShort++
		}
	}
	assert.Equal(t, "counted", lost.leftovers.Load(), beyond)
}

func TestAKeyWhoseTombstoneGaveWayIsNotRegisteredAgain(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		ctx, client := t.Context(), d.NewClient(t)
		reg := open(t, client, registry.Config{})
		conversations := reg.Conversations
		assert.Must(conversations.LookupOrRegister(ctx, "live", person("alice")))
		ended := assert.Must(conversations.LookupOrRegister(ctx, "ended", person("alice")))
		assert.OK(t, conversations.End(ctx, ended.ID))
		usedUp := keyOf(reg, "alice", "e:"+store.AllowanceName("alice", store.Keyed))
		assert.OK(t, client.Set(ctx, usedUp, "", store.DefaultRetention+time.Hour).Err()) // as by 5,000 ends
		listen(t, expiry.Listener{Registry: reg, Logout: new(inbox).logout})

		for _, key := range []string{keysOf(reg).Conversation(record.ID(ended.ID)).Name, keysOf(reg).Pointer(record.KeyDigest("ended")).Name} {
			testenv.Eventually(t, "a short TTL for "+key, func() bool { return client.PTTL(ctx, key).Val() <= port.Of(reg).Store.ResendWindow })
			assert.OK(t, client.Del(ctx, key).Err())
			assert.Is(t, "the ended key", assert.ErrorOf(conversations.LookupOrRegister(ctx, "ended", person("alice"))), registry.ErrNotFound)
		}
		assert.OK(t, assert.ErrorOf(conversations.LookupOrRegister(ctx, "live", person("alice"))),
			assert.ErrorOf(conversations.LookupOrRegister(ctx, "another's", person("bob"))),
			assert.ErrorOf(conversations.Register(ctx, "ended", person("alice"))))
	})
}
