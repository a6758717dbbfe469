//go:build unix

package faults

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// asRented is a server as most managed services set it up.
var asRented = []string{"--maxmemory", "1gb", "--maxmemory-policy", "volatile-lru"}

// A search takes a role from all that it finds through an index. Each conversation is tagged with its user's name.
type search struct {
	name, index string
	revoke      func(ctx context.Context, reg *registry.Registry, user string) error
}

var searches = []search{
	{"EndUser", "u:USER", func(ctx context.Context, reg *registry.Registry, user string) error {
		return assert.ErrorOf(reg.Conversations.EndUser(ctx, user))
	}},
	{"Identities.Unregister", "u:USER", func(ctx context.Context, reg *registry.Registry, user string) error {
		return reg.Identities.Unregister(ctx, user)
	}},
	{"Identities.Register", "u:USER", func(ctx context.Context, reg *registry.Registry, user string) error {
		return reg.Identities.Register(ctx, person(user))
	}},
	{"EndTagged", "tags", func(ctx context.Context, reg *registry.Registry, user string) error {
		return assert.ErrorOf(reg.Conversations.EndTagged(ctx, user))
	}},
}

func (s search) indexOf(reg *registry.Registry, user string) string {
	return keyOf(reg, user, strings.Replace(s.index, "USER", user, 1))
}

func admin(t *testing.T, reg *registry.Registry, user string, opts ...registry.Option) session {
	t.Helper()
	token, c, err := reg.Conversations.Create(t.Context(), person(user, "admin"), append(opts, registry.WithTags(user))...)
	assert.OK(t, err)
	return session{c, token}
}

func TestALostIndexLetsNobodyBackIn(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		ctx, client := t.Context(), d.NewClient(t)
		revoker, reg := open(t, client, registry.Config{}), open(t, client, registry.Config{CacheBytes: 1 << 20})
		conversations := reg.Conversations
		// Each prepares a use of the conversation, which works until the revocation.
		uses := map[string]func(s session) func() error{
			"Get": func(s session) func() error {
				return func() error { return assert.ErrorOf(conversations.Get(ctx, s.token)) }
			},
			"Peek": func(s session) func() error {
				return func() error { return assert.ErrorOf(conversations.Peek(ctx, s.token)) }
			},
			"Renew": func(s session) func() error {
				return func() error { return assert.ErrorOf(conversations.Renew(ctx, s.Conversation)) }
			},
			"Rotate": func(s session) func() error {
				return func() error { return assert.ErrorOf(conversations.Rotate(ctx, s.token, time.Minute)) }
			},
			"Lookup": func(s session) func() error {
				return func() error { return assert.ErrorOf(conversations.Lookup(ctx, s.Identity.UserID)) }
			},
			"an impersonation": func(s session) func() error {
				token, _, err := conversations.Impersonate(ctx, s.token, person(newUser()))
				assert.OK(t, err)
				return func() error { return assert.ErrorOf(conversations.Get(ctx, token)) }
			},
			"a pending login": func(s session) func() error {
				token, _, err := conversations.CreatePending(ctx, s.Identity, registry.WithTags(s.Identity.UserID))
				assert.OK(t, err)
				return func() error { return assert.ErrorOf(conversations.PeekPending(ctx, token)) }
			},
		}
		for _, search := range searches {
			for name, prepare := range uses {
				user := newUser()
				use := prepare(admin(t, reg, user, registry.WithKey(user)))
				for range 8 { // enough for a cache to want it
					assert.Is(t, name+" before "+search.name, use(), nil)
				}
				assert.Equal(t, "indexes removed", client.Del(ctx, search.indexOf(reg, user)).Val(), 1)
				admin(t, revoker, user) // a new index must not vouch for the old conversation
				assert.OK(t, search.revoke(ctx, revoker, user))
				assert.Is(t, name+" after "+search.name, use(), registry.ErrNotFound)
			}
		}
	}, asRented...)
}

// Its next check of its own would be a minute away.
func TestARevocationEndsAWatchWhoseIndexIsLost(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		ctx, client := t.Context(), d.NewClient(t)
		for _, search := range slices.DeleteFunc(slices.Clone(searches), func(s search) bool { return s.name == "Identities.Register" }) {
			reg, user := open(t, client, registry.Config{}), newUser()
			s, reads := admin(t, reg, user), calls(t, d, "zmscore")
			watch, cancel := reg.Conversations.Watch(ctx, s.Conversation)
			testenv.Eventually(t, "the watch to subscribe", func() bool { return calls(t, d, "zmscore") >= reads+2 })
			assert.OK(t, client.Del(ctx, search.indexOf(reg, user)).Err(), search.revoke(ctx, open(t, client, registry.Config{}), user))
			awaitEnd(t, watch, registry.ReasonEvicted)
			cancel()
		}
	}, asRented...)
}

// The index goes, and the revocation comes, between a change's read and its script.
func TestAChangeOfTagsDoesNotMendALostIndex(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t, asRented...)
	revoker := open(t, d.NewClient(t), registry.Config{})
	s := admin(t, revoker, "alice")
	reg := open(t, beforeScript(func() {
		assert.OK(t, d.Admin().Del(ctx, keyOf(revoker, "alice", "tags")).Err(), assert.ErrorOf(revoker.Conversations.EndTagged(ctx, "alice")))
	}).on(d.NewClient(t)), registry.Config{})
	assert.Is(t, "SetIdentity", errorOf2(reg.Conversations.SetIdentity(ctx, s.token, s.Identity, registry.WithTags("alice", "more"))), registry.ErrNotFound)
}

// The same, for the login that completes a pending one.
func TestACompletionDoesNotMendALostIndex(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t, asRented...)
	revoker, client := open(t, d.NewClient(t), registry.Config{}), d.NewClient(t)
	token, _, err := revoker.Conversations.CreatePending(ctx, person("alice"), registry.WithTags("alice"))
	assert.OK(t, err)
	var tried atomic.Bool
	lose := beforeScript(func() {
		assert.OK(t, d.Admin().Del(ctx, keyOf(revoker, "alice", "tags")).Err(), assert.ErrorOf(revoker.Conversations.EndTagged(ctx, "alice")))
	})
	try, err := open(t, aroundSend(func(cmds []redis.Cmder, send func() error) error {
		if tried.Load() {
			return lose(cmds, send)
		}
		return send()
	}).on(client), registry.Config{}).Conversations.TryPending(ctx, token)
	assert.OK(t, err)
	tried.Store(true)
	assert.Is(t, "Complete", errorOf2(try.Complete(ctx, person("alice"))), registry.ErrNotFound)
}

func TestRevocationsAreObeyedUnderEveryEvictionPolicy(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		t.Logf("-seed %d", *seed)
		ctx, client, random := t.Context(), d.NewClient(t), rand.New(rand.NewPCG(*seed, 0))
		for _, policy := range strings.Fields("volatile-lru volatile-lfu volatile-random volatile-ttl allkeys-lru allkeys-lfu allkeys-random") {
			onMasters(t, d, "CONFIG", "SET", "maxmemory-policy", policy)
			revoker, reader := open(t, client, registry.Config{}), open(t, client, registry.Config{CacheBytes: 1 << 20})
			orphans := 0
			testenv.Eventually(t, "live conversations to lose their index under "+policy, func() bool {
				onMasters(t, d, "FLUSHALL")
				var sessions []session
				for range 40 {
					sessions = append(sessions, admin(t, reader, newUser(), registry.WithAttributes(note.To(strings.Repeat("x", 4<<10)))))
				}
				squeeze(t, d, 80<<10)
				for _, s := range sessions {
					user, search := s.Identity.UserID, searches[random.IntN(len(searches))]
					if client.Exists(ctx, search.indexOf(reader, user)).Val() < client.Exists(ctx, keyOf(reader, user, "c:"+string(s.ID))).Val() {
						orphans++
					}
					assert.OK(t, search.revoke(ctx, revoker, user))
					if c, err := reader.Conversations.Get(ctx, s.token); !errors.Is(err, registry.ErrNotFound) && (err != nil || c.Identity.HasRole("admin")) {
						t.Errorf("under %s, a read after %s gave %v, %v", policy, search.name, c, err)
					}
				}
				return orphans >= 3
			})
		}
	}, asRented...)
}

// squeeze makes the masters evict about that many bytes in all, and then gives them their room back.
func squeeze(t *testing.T, d redistest.Deployment, bytes int) {
	t.Helper()
	masters := d.Masters(t)
	for _, master := range masters {
		used, err := strconv.Atoi(master.Info("used_memory"))
		assert.OK(t, err)
		pipe := master.Admin().Pipeline()
		pipe.ConfigSet(t.Context(), "maxmemory", fmt.Sprint(used-bytes/len(masters)))
		pipe.Ping(t.Context()) // Redis evicts before a command
		pipe.ConfigSet(t.Context(), "maxmemory", "1gb")
		assert.OK(t, assert.ErrorOf(pipe.Exec(t.Context())))
	}
}

func TestEvictionUnderLoad(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		l := startLoad(t, d, terms{lossy: true, noCache: true, refusable: func(_ kind, err error) bool { return isOutOfMemory(err) }})
		repeat(t, func() {
			for _, policy := range []string{"volatile-lru", "allkeys-random"} {
				onMasters(t, d, "CONFIG", "SET", "maxmemory-policy", policy)
				evicted := func() (n int) {
					for _, master := range d.Masters(t) {
						n += assert.Must(strconv.Atoi(master.Info("evicted_keys")))
					}
					return n
				}
				before := evicted()
				testenv.Eventually(t, "evictions", func() bool { squeeze(t, d, 24<<10); return evicted() > before })
				l.work()
			}
		})
		l.resumed()
		l.finish()
	}, asRented...)
}

func TestOnlyAServerThatMayEvictMakesAReadAskTheIndex(t *testing.T) {
	t.Parallel()
	const reads = 50
	d := redistest.Start(t)
	for setup, asks := range map[string]int{
		"noeviction 1gb +info":   0,
		"volatile-lru 0 +info":   0,
		"volatile-lru 1gb +info": reads,
		"noeviction 1gb -info":   reads,
	} {
		words := strings.Fields(setup)
		onMasters(t, d, "CONFIG", "SET", "maxmemory-policy", words[0])
		onMasters(t, d, "CONFIG", "SET", "maxmemory", words[1])
		onMasters(t, d, "ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all", words[2])
		opts := d.Options()
		opts.Username, opts.Password = "app", "secret"
		var log testenv.Log
		reg := open(t, redistest.NewClient(t, opts), registry.Config{Logger: log.Logger()})
		s := login(t, reg, newUser())
		before := calls(t, d, "hmget", "zmscore", "evalsha")
		for range reads {
			assert.OK(t, assert.ErrorOf(reg.Conversations.Get(t.Context(), s.token)))
		}
		assert.Equal(t, "further commands with "+setup, calls(t, d, "hmget", "zmscore", "evalsha")-before, asks)
		assert.Equal(t, "a warning with "+setup, log.Contains("noeviction"), setup == "volatile-lru 1gb +info")
	}
}

func TestAnInstanceNoticesThatThePolicyHasChanged(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t, "--maxmemory", "1gb")
	reg := open(t, d.NewClient(t), registry.Config{})
	s := login(t, reg, "alice")
	assert.OK(t, assert.ErrorOf(reg.Conversations.Get(t.Context(), s.token)))
	onMasters(t, d, "CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
	onMasters(t, d, "DEL", keyOf(reg, "alice", "u:alice"))
	testenv.Eventually(t, "a read to miss the index", func() bool { // a renewal would take a minute
		return errors.Is(assert.ErrorOf(reg.Conversations.Get(t.Context(), s.token)), registry.ErrNotFound)
	})
}

func TestVolatileEvictionCannotTakeTheRevocationsOfAnAdoption(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t, asRented...)
	reg := open(t, d.NewClient(t), registry.Config{})
	adopter := assert.Must(reg.Conversations.BeginAdoption(ctx, time.Hour))
	assert.OK(t, assert.ErrorOf(reg.Conversations.EndUser(ctx, "alice")))
	onMasters(t, d, "CONFIG", "SET", "maxmemory", 1)
	testenv.Eventually(t, "all keys with a TTL to be evicted", func() bool {
		return !strings.Contains(d.Info("db0"), "expires=") || strings.Contains(d.Info("db0"), "expires=0,")
	})
	onMasters(t, d, "CONFIG", "SET", "maxmemory", "1gb")
	assert.Is(t, "Adopt", errorOf2(adopter.Adopt(ctx, "old", person("alice"))), registry.ErrNotFound)
	assert.OK(t, errorOf2(adopter.Adopt(ctx, "another", person("bob"))))

	brief := open(t, d.NewClient(t), registry.Config{Prefix: "brief"})
	assert.OK(t, assert.ErrorOf(brief.Conversations.BeginAdoption(ctx, time.Millisecond)))
	testenv.Eventually(t, "a revocation to remove what has run out", func() bool {
		assert.OK(t, assert.ErrorOf(brief.Conversations.EndUser(ctx, "alice")))
		return d.Admin().Exists(ctx, keyOf(brief, "alice", "revocations")).Val() == 0
	})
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

// beforeScript runs f once, before the first script is sent.
func beforeScript(f func()) aroundSend {
	once := sync.OnceFunc(f)
	return func(cmds []redis.Cmder, send func() error) error {
		if strings.HasPrefix(cmds[0].Name(), "eval") {
			once()
		}
		return send()
	}
}
