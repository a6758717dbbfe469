//go:build unix

package faults

import (
	"context"
	"errors"
	"fmt"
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
	adopter, s := assert.Must(maker.Conversations.BeginAdoption(ctx, time.Hour)), member(t, maker, "alice")
	rewind := rewound(t, d)
	assert.OK(t, assert.ErrorOf(maker.Conversations.EndUser(ctx, "alice")))
	assert.Is(t, "Adopt before the failover", errorOf2(adopter.Adopt(ctx, "old", person("alice"))), registry.ErrNotFound)
	rewind()
	other := open(t, d.NewClient(t), registry.Config{})
	testenv.Eventually(t, "the end to be made again", func() bool { return !untouched(t, other, s) })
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

func TestARepeatedRegisterUndoesNoLaterLogin(t *testing.T) {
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
	before := assert.Must(other.Identities.Get(ctx, "alice"))
	away.Unlock()
	untouched(t, maker, s)
	assert.Equal(t, "the user's roles", fmt.Sprint(assert.Must(other.Identities.Get(ctx, "alice")).Roles), fmt.Sprint(before.Roles))
}

// The first 64 shards stand for a master that stays down.
func TestAMasterThatIsDownHoldsUpNoRepeatOnAnother(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	var down atomic.Pointer[[]string]
	client := aroundSend(func(cmds []redis.Cmder, send func() error) error {
		if keys := down.Load(); keys != nil && len(cmds[0].Args()) > 3 && slices.Contains(*keys, fmt.Sprint(cmds[0].Args()[3])) {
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
	time.Sleep(200 * time.Millisecond) // for the last answers to grow old
	assert.OK(t, maker.Conversations.End(ctx, s.ID))
	rewind()
	other := open(t, d.NewClient(t), registry.Config{})
	testenv.Eventually(t, "the end to be made again", func() bool { return !untouched(t, other, s) })
}
