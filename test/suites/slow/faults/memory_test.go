//go:build unix

package faults

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func isOutOfMemory(err error) bool {
	return errors.Is(err, registry.ErrUnavailable) && strings.Contains(err.Error(), "maxmemory")
}

func TestFullServerUnderLoad(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		l := startLoad(t, d, terms{refusable: func(k kind, err error) bool {
			return (k == create || k == update || k == apply) && isOutOfMemory(err)
		}})
		repeat(t, func() {
			s := login(t, l.instances[0], newUser())
			onMasters(t, d, "CONFIG", "SET", "maxmemory", 1)
			l.work()
			assert.OK(t, l.instances[1].Conversations.End(t.Context(), s.ID))
			l.await(t, s.ID)
			onMasters(t, d, "CONFIG", "SET", "maxmemory", 0)
			l.resumed()
		})
		l.finish()
	})
}

func TestFullServerRefusesLoginsAndNothingThatEndsThem(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		ctx := t.Context()
		reg := open(t, d.NewClient(t), registry.Config{MaxPerUser: 1})
		conversations := reg.Conversations
		kept := login(t, reg, "kept", registry.WithKey("kept"), registry.WithTimeouts(20*time.Second, 0))
		ends := map[string]func(session) error{
			"End":        func(s session) error { return conversations.End(ctx, s.ID) },
			"EndOwned":   func(s session) error { return conversations.EndOwned(ctx, "EndOwned", s.ID) },
			"EndUser":    func(session) error { return assert.ErrorOf(conversations.EndUser(ctx, "EndUser")) },
			"Unregister": func(session) error { return assert.ErrorOf(conversations.Unregister(ctx, "Unregister")) },
			"Identities": func(session) error { return reg.Identities.Unregister(ctx, "Identities") },
		}
		sessions := map[string]session{"expiry": login(t, reg, "expiry", brief())}
		for name := range ends {
			sessions[name] = login(t, reg, name, registry.WithKey(name))
		}
		onMasters(t, d, "CONFIG", "SET", "maxmemory", 1)
		onMasters(t, d, "SCRIPT", "FLUSH")

		for name, err := range map[string]error{
			"Create":          errorOf2(conversations.Create(ctx, person("newcomer"))),
			"Create evicting": errorOf2(conversations.Create(ctx, person("kept"))),
			"CreateAnonymous": errorOf2(conversations.CreateAnonymous(ctx)),
			"Register":        assert.ErrorOf(conversations.Register(ctx, "kept", person("newcomer"))),
			"Set":             note.Set(ctx, kept.Conversation, "more"),
		} {
			if !isOutOfMemory(err) {
				t.Errorf("%s gave %v, want an ErrUnavailable that names maxmemory", name, err)
			}
		}
		assert.Is(t, "the refused user's identity", assert.ErrorOf(reg.Identities.Get(ctx, "newcomer")), registry.ErrNotFound)
		testenv.Eventually(t, "a renewal", func() bool {
			c, err := conversations.Lookup(ctx, "kept")
			assert.OK(t, err)
			return c.Expires.After(kept.Expires)
		})
		assert.OK(t, reg.Identities.Register(ctx, person("kept", "demoted")))
		assert.OK(t, note.Delete(ctx, kept.Conversation))
		for name, end := range ends {
			assert.Is(t, name, end(sessions[name]), nil)
		}

		var logouts inbox
		listen(t, expiry.Listener{Registry: reg, Logout: func(ctx context.Context, e registry.Ended) error {
			if e.Attempt == 1 {
				return errors.New("a retry needs a write too")
			}
			return logouts.logout(ctx, e)
		}})
		for name, s := range sessions {
			assert.Equal(t, name+": data lost", logouts.await(t, s.ID).DataLost, false)
		}
		assert.OK(t, assert.ErrorOf(conversations.EndAll(ctx)))
		logouts.await(t, kept.ID)
		awaitNoBacklog(t, reg)
	})
}

func TestEvictionFailsClosed(t *testing.T) {
	t.Parallel()
	const users, idle, renewal = 150, 10 * time.Second, 500 * time.Millisecond
	ctx, d := t.Context(), redistest.Start(t, "--maxmemory-policy", "volatile-lru")
	var instances []*registry.Registry
	var logouts inbox
	var log testenv.Log
	for range instanceCount {
		reg := open(t, d.NewClient(t), registry.Config{IdleTimeout: idle, Logger: log.Logger()})
		instances = append(instances, reg)
		listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
	}
	testenv.Eventually(t, "the warning about the policy", func() bool { return log.Contains("volatile-lru") })

	// Each user keeps using their conversation, by one kind of read.
	sessions, lastRead := make([]session, users), make([]time.Time, users)
	var readers sync.WaitGroup
	defer readers.Wait()
	reading, stopReading := context.WithCancel(ctx)
	defer stopReading()
	for i := range sessions {
		reg := instances[i%instanceCount]
		sessions[i] = login(t, reg, fmt.Sprint("user", i), registry.WithKey(strconv.Itoa(i)))
		assert.OK(t, note.Set(ctx, sessions[i].Conversation, strings.Repeat("x", 4<<10)))
		readers.Go(func() {
			for link.Sleep(reading, renewal/5) {
				start := time.Now()
				var err error
				switch i % 4 {
				case 0:
					_, err = reg.Conversations.Peek(ctx, sessions[i].token)
				case 1:
					_, err = reg.Conversations.Lookup(ctx, strconv.Itoa(i))
				default:
					_, err = reg.Conversations.Get(ctx, sessions[i].token)
				}
				if err != nil {
					assert.Is(t, "a read", err, registry.ErrNotFound)
					return
				}
				lastRead[i] = start
			}
		})
	}

	// Memory shrinks until Redis has taken the index of some users but not
	// their conversations, which a revocation then cannot find.
	revoked, orphans := make([]time.Time, users), 0
	revoke := func(i int) {
		user := sessions[i].Identity.UserID
		if i%2 == 0 { // a new index must not adopt the old conversation
			login(t, instances[0], user)
		}
		assert.OK(t, assert.ErrorOf(instances[0].Conversations.EndUser(ctx, user)))
		revoked[i] = time.Now()
	}
	testenv.Eventually(t, "live conversations to lose their index", func() bool {
		used, err := strconv.Atoi(d.Info("used_memory"))
		assert.OK(t, err)
		onMasters(t, d, "CONFIG", "SET", "maxmemory", used-30<<10)
		onMasters(t, d, "CONFIG", "SET", "maxmemory", 0)
		indexes := d.Admin().Keys(ctx, "*}:u:*").Val()
		for i, s := range sessions {
			user := s.Identity.UserID
			if !revoked[i].IsZero() || slices.Contains(indexes, keyOf(instances[0], user, "u:"+user)) {
				continue
			}
			fields := d.Admin().HKeys(ctx, keyOf(instances[0], user, "c:"+string(s.ID))).Val()
			if len(fields) > 0 && !slices.Contains(fields, "e") {
				orphans++
			}
			revoke(i)
		}
		return orphans >= 10
	})
	for i := range sessions {
		if revoked[i].IsZero() {
			revoke(i)
		}
	}

	lost := 0
	for _, s := range sessions {
		e := logouts.await(t, s.ID)
		assert.Equal(t, "the user", e.Identity.UserID, s.Identity.UserID)
		if e.DataLost {
			lost++
		}
	}
	stopReading()
	readers.Wait()
	for i, s := range sessions {
		if over := lastRead[i].Sub(revoked[i]); over > renewal+tick {
			t.Errorf("conversation %s was read %v after its revocation; the renewal interval is %v", s.ID, over, renewal)
		}
	}
	t.Logf("%d conversations lost their index; %d logouts came without data", orphans, lost)
}

func TestEvictedIndexEndsWritesAndWatches(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	written, watched := login(t, reg, "alice"), login(t, reg, "alice", registry.WithTimeouts(20*time.Second, 0))
	watch, cancel := reg.Conversations.Watch(t.Context(), watched.Conversation)
	defer cancel()
	assert.OK(t, d.Admin().Del(t.Context(), keyOf(reg, "alice", "u:alice")).Err())
	assert.Is(t, "Set", note.Set(t.Context(), written.Conversation, "more"), registry.ErrNotFound)
	awaitEnd(t, watch, registry.ReasonEvicted)
}
