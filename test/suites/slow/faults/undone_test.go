//go:build unix

package faults

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// The old master takes writes until the sentinels have announced the new one.
func TestEndsAndLostRolesSurviveAPlannedSentinelFailover(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.StartSentinel(t, redistest.SentinelConfig{DownAfter: time.Minute})
	old, heir := d.Nodes()[0], d.Nodes()[1]
	maker := open(t, d.NewClient(t), registry.Config{MaxPerUser: 1})
	sessions := map[string]session{}
	for name := range revocations {
		sessions[name] = member(t, maker, newUser())
	}
	heir.CatchUp(t, old)
	cutOff(t, old) // as the promotion does, but for as long as a slow machine needs
	for name, revoke := range revocations {
		assert.Is(t, name, revoke(ctx, maker, sessions[name]), nil)
	}
	assert.Equal(t, "the heir has an end", heir.Admin().HExists(ctx, keyOf(maker, sessions["End"].Identity.UserID, "c:"+string(sessions["End"].ID)), "e").Val(), false)
	d.Failover(t, old)

	// The maker makes no further call.
	other := open(t, heir.NewClient(t), registry.Config{})
	for name, s := range sessions {
		testenv.Eventually(t, name+" to be made again", func() bool { return !untouched(t, other, s) })
	}
	demoted := sessions["Identities.Register"]
	assert.Equal(t, "the conversation's roles", fmt.Sprint(assert.Must(other.Conversations.Get(ctx, demoted.token)).Identity.Roles), "[demoted]")
	assert.Equal(t, "the user's roles", fmt.Sprint(assert.Must(other.Identities.Get(ctx, demoted.Identity.UserID)).Roles), "[demoted]")
}

func TestPlannedSentinelFailoverUnderLoad(t *testing.T) {
	t.Parallel()
	d := redistest.StartSentinel(t, redistest.SentinelConfig{DownAfter: time.Minute})
	l := startLoad(t, d, terms{outage: true, lossy: true})
	d.Nodes()[1].CatchUp(t, d.Nodes()[0])
	began := time.Now()
	d.Failover(t, d.Nodes()[0])
	l.resumed()
	l.awaitEndsAgain()
	l.unreplicated = append(l.unreplicated, span{began, time.Now()})
	l.work()
	l.finish()
}

// rewound returns a function that undoes all writes from now on.
func rewound(t *testing.T, d *redistest.Server) (rewind func()) {
	assert.OK(t, d.Admin().Save(t.Context()).Err())
	return func() { d.Restart(t) }
}

// Its look at the masters is held back, so only the call itself can notice.
func TestAnInstanceNeverServesWhatItHasTakenAway(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	blind := aroundSend(func(cmds []redis.Cmder, send func() error) error {
		if slices.ContainsFunc(cmds, func(c redis.Cmder) bool { return strings.HasPrefix(c.String(), "info replication") }) {
			return redis.ErrClosed
		}
		return send()
	})
	maker := open(t, blind.on(d.NewClient(t)), registry.Config{MaxPerUser: 1})
	sessions := map[string]session{}
	for _, name := range append(slices.Collect(maps.Keys(revocations)), "written", "rotated") {
		sessions[name] = member(t, maker, newUser())
	}
	rewind := rewound(t, d)
	for name, revoke := range revocations {
		assert.Is(t, name, revoke(ctx, maker, sessions[name]), nil)
	}
	assert.OK(t, maker.Conversations.End(ctx, sessions["written"].ID), assert.ErrorOf(maker.Conversations.Rotate(ctx, sessions["rotated"].token, 0)))
	rewind()

	other := open(t, d.NewClient(t), registry.Config{})
	for name := range revocations {
		assert.Equal(t, name+" was undone", untouched(t, other, sessions[name]), true)
		assert.Equal(t, "after "+name+", its maker serves the old state", untouched(t, maker, sessions[name]), false)
		assert.Equal(t, "then, after "+name+", another serves the old state", untouched(t, other, sessions[name]), false)
	}
	assert.Equal(t, "a token that had no grace works", untouched(t, maker, sessions["rotated"]), false)
	assert.Is(t, "a write", note.Set(ctx, sessions["written"].Conversation, "more"), registry.ErrNotFound)
}

func TestARepeatUndoesNoLaterChangeOfRoles(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	var away sync.RWMutex
	maker := open(t, gated(&away, d.NewClient(t)), registry.Config{})
	other := open(t, d.NewClient(t), registry.Config{})
	promoted, rotated, kept := login(t, maker, "promoted"), login(t, maker, "rotated"), login(t, maker, "kept")
	keptToken, _, err := maker.Conversations.SetIdentity(ctx, kept.token, person("kept", "own"))
	assert.OK(t, err)
	rewind := rewound(t, d)
	assert.OK(t, maker.Identities.Register(ctx, person("promoted", "demoted")), maker.Identities.Register(ctx, person("rotated", "demoted")))

	away.Lock()
	rewind()
	assert.OK(t, other.Identities.Register(ctx, person("promoted", "promoted")))
	rotated.token = assert.Must(other.Conversations.Rotate(ctx, rotated.token, time.Minute))
	away.Unlock()
	for token, want := range map[registry.Token]string{promoted.token: "[promoted]", rotated.token: "[demoted]", keptToken: "[own]"} {
		assert.Equal(t, "roles", fmt.Sprint(assert.Must(maker.Conversations.Get(ctx, token)).Identity.Roles), want)
	}
}

func TestAReadThatAChangeOvertakesIsNotTakenForAFailover(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	var reg *registry.Registry
	var s session
	var overtaken atomic.Bool
	reg = open(t, aroundSend(func(cmds []redis.Cmder, send func() error) error {
		err := send()
		if cmds[len(cmds)-1].Name() == "hgetall" && !overtaken.Swap(true) {
			assert.OK(t, errorOf2(reg.Conversations.SetIdentity(ctx, s.token, s.Identity)))
		}
		return err
	}).on(d.NewClient(t)), registry.Config{})
	s = member(t, reg, "alice")
	assert.Equal(t, "the first read works", untouched(t, reg, s), true)
	assert.Equal(t, "it was overtaken, and the next works", overtaken.Load() && untouched(t, reg, s), true)
}

func TestEndsAreMadeAgainBehindAWrapper(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	maker := open(t, struct{ redis.UniversalClient }{d.NewClient(t)}, registry.Config{})
	s := member(t, maker, "alice")
	rewind := rewound(t, d)
	assert.OK(t, maker.Conversations.End(t.Context(), s.ID))
	rewind()
	other := open(t, d.NewClient(t), registry.Config{})
	testenv.Eventually(t, "the end to be made again", func() bool { return !untouched(t, other, s) })
}

func TestAnEndWaitsForConnectedReplicasAndNeedsNone(t *testing.T) {
	t.Parallel()
	ctx, master := t.Context(), redistest.Start(t)
	proxy := redistest.StartProxy(t, master)
	end := func(what string, waits int) {
		t.Helper()
		reg, before := open(t, proxy.NewClient(t), registry.Config{}), proxy.Count("WAIT")
		s := login(t, reg, newUser())
		assert.OK(t, note.Set(ctx, s.Conversation, "more"))
		assert.Is(t, "End with "+what, reg.Conversations.End(ctx, s.ID), nil)
		assert.Equal(t, "waits with "+what, proxy.Count("WAIT")-before, waits)
	}
	end("no replica", 0)
	replica := master.StartReplica(t)
	testenv.Eventually(t, "the replica to count", func() bool { return strings.Contains(master.Info("slave0"), "online") })
	end("a replica", 1)
	replica.Pause(t)
	end("a frozen replica", 1)
	replica.Kill()
	testenv.Eventually(t, "the replica to leave", func() bool { return master.Info("connected_slaves") == "0" })
	end("a dead replica", 0)
}

// gated holds a client's commands back while away is locked.
func gated(away *sync.RWMutex, client redis.UniversalClient) redis.UniversalClient {
	return aroundSend(func(_ []redis.Cmder, send func() error) error {
		away.RLock()
		away.RUnlock() //nolint:staticcheck // a gate
		return send()
	}).on(client)
}

func TestARotationOnTheNewMasterHidesNoLostSetIdentity(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	var away sync.RWMutex
	maker, other := open(t, gated(&away, d.NewClient(t)), registry.Config{}), open(t, d.NewClient(t), registry.Config{})
	s := member(t, maker, "alice")
	rewind := rewound(t, d)
	assert.OK(t, errorOf2(maker.Conversations.SetIdentity(ctx, s.token, person("alice"))))
	away.Lock()
	rewind()
	s.token = assert.Must(other.Conversations.Rotate(ctx, s.token, 0))
	away.Unlock()
	assert.Equal(t, "the maker serves the role that it took", untouched(t, maker, s), false)
}

func TestARevocationOfAnOldSessionSurvivesAFailover(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	maker := open(t, d.NewClient(t), registry.Config{})
	adopter := assert.Must(maker.Conversations.BeginAdoption(ctx, time.Hour))
	rewind := rewound(t, d)
	assert.OK(t, assert.ErrorOf(maker.Conversations.EndUser(ctx, "alice")))
	assert.Is(t, "Adopt before the failover", errorOf2(adopter.Adopt(ctx, "old", person("alice"))), registry.ErrNotFound)
	rewind()
	testenv.Eventually(t, "the revocation to be made again", func() bool {
		return d.Admin().HExists(ctx, keyOf(maker, "alice", "revocations"), "ualice").Val()
	})
	assert.Is(t, "Adopt after it", errorOf2(adopter.Adopt(ctx, "old", person("alice"))), registry.ErrNotFound)
}

func TestAnEndUserThatWasRepeatedAfterAHangUpSurvivesAFailover(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	first, hangUp := context.WithCancel(ctx)
	defer hangUp()
	returned := make(chan struct{})
	maker := open(t, aroundSend(func(cmds []redis.Cmder, send func() error) error {
		err := send()
		if reply, ok := cmds[0].(*redis.StringCmd); ok && strings.HasPrefix(reply.Val(), "ended ") {
			hangUp()
			<-returned
		}
		return err
	}).on(d.NewClient(t)), registry.Config{})
	s := member(t, maker, "alice")
	rewind := rewound(t, d)
	_, err := maker.Conversations.EndUser(first, "alice")
	close(returned)
	assert.Is(t, "the first EndUser", err, context.Canceled)
	assert.OK(t, assert.ErrorOf(maker.Conversations.EndUser(ctx, "alice")))
	rewind()
	assert.Equal(t, "the maker serves the conversation", untouched(t, maker, s), false)
}

func TestARepeatedRegisterGivesBackNoRoleThatALaterLoginLacked(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	var away sync.RWMutex
	maker, other := open(t, gated(&away, d.NewClient(t)), registry.Config{}), open(t, d.NewClient(t), registry.Config{})
	s := member(t, maker, "alice")
	rewind := rewound(t, d)
	assert.OK(t, maker.Identities.Register(ctx, person("alice", "admin")))
	away.Lock()
	rewind()
	assert.OK(t, errorOf2(other.Conversations.Create(ctx, person("alice", "demoted"))))
	away.Unlock()
	untouched(t, maker, s)
	assert.Equal(t, "the conversation has followed", assert.Must(other.Conversations.Get(ctx, s.token)).Identity.HasRole("admin"), true)
	assert.Equal(t, "the user has the role again", assert.Must(other.Identities.Get(ctx, "alice")).HasRole("admin"), false)
}

// The first 64 shards stand for a master that stays down.
func TestAMasterThatIsDownHoldsUpNoRepeatOnAnother(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	var down atomic.Pointer[[]string]
	var refused atomic.Bool
	client := aroundSend(func(cmds []redis.Cmder, send func() error) error {
		if keys := down.Load(); keys != nil && len(cmds[0].Args()) > 3 && slices.Contains(*keys, fmt.Sprint(cmds[0].Args()[3])) {
			refused.Store(true)
			return errors.New("connection refused")
		}
		return send()
	}).on(d.NewClient(t))
	maker := open(t, struct{ redis.UniversalClient }{client}, registry.Config{OpTimeout: 2 * time.Second})
	var keys []string
	for shard := range uint8(64) {
		keys = append(keys, keysOf(maker).Of(shard, record.Due, "").Name)
		assert.OK(t, maker.Conversations.End(ctx, registry.ID(fmt.Sprintf("%02xAAAAAAAAAAAAAAAA", shard))))
	}
	user := newUser()
	for record.ShardOf(user) < 64 {
		user = newUser()
	}
	s, rewind := member(t, maker, user), rewound(t, d)
	down.Store(&keys)
	testenv.Eventually(t, "the maker to meet the fault", refused.Load)
	assert.OK(t, maker.Conversations.End(ctx, s.ID))
	rewind()
	other := open(t, d.NewClient(t), registry.Config{})
	testenv.Eventually(t, "the end to be made again", func() bool { return !untouched(t, other, s) })
}
