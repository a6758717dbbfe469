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

	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// aroundSend is a hook for single commands and pipelines alike.
type aroundSend func(cmds []redis.Cmder, send func() error) error

func (aroundSend) DialHook(next redis.DialHook) redis.DialHook { return next }

func (f aroundSend) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		return f([]redis.Cmder{cmd}, func() error { return next(ctx, cmd) })
	}
}

func (f aroundSend) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		return f(cmds, func() error { return next(ctx, cmds) })
	}
}

// on adds f to a new client or, on a Cluster, to each of its nodes.
func (f aroundSend) on(client redis.UniversalClient) redis.UniversalClient {
	if cluster, ok := client.(*redis.ClusterClient); ok {
		cluster.OnNewNode(func(node *redis.Client) { node.AddHook(f) })
	} else {
		client.AddHook(f)
	}
	return client
}

// keepCalling has that many goroutines repeat call until stop, which waits for them.
func keepCalling(callers int, call func()) (stop func()) {
	var over atomic.Bool
	var wg sync.WaitGroup
	for range callers {
		wg.Go(func() {
			for !over.Load() {
				call()
			}
		})
	}
	return func() { over.Store(true); wg.Wait() }
}

// A rate is the calls under way divided by the round trip, so a limit on the one
// would be a limit on the other.
func TestDistanceIsMetWithMoreCallsUnderWayEvenOnTwoConnections(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		const callers = 1200
		var underWay atomic.Int64
		var reached atomic.Bool
		opts := d.Options()
		opts.Dialer, opts.PoolSize, opts.PipelinePoolSize = (&netsim.Network{RTT: 50 * time.Millisecond}).Dial, 2, -1
		reg := open(t, aroundSend(func(cmds []redis.Cmder, send func() error) error {
			if underWay.Add(int64(len(cmds))) >= 800 { // 16,000 a second
				reached.Store(true)
			}
			defer underWay.Add(-int64(len(cmds)))
			return send()
		}).on(redistest.NewClient(t, opts)), registry.Config{OpTimeout: testenv.Patience})
		// All are on one master, and no two callers read the same.
		near, idle := open(t, d.NewClient(t), registry.Config{MaxPerUser: callers}), make(chan session, callers)
		for range callers {
			idle <- login(t, near, "alice")
		}
		own := login(t, reg, "bob")
		for name, call := range map[string]func() error{
			"reads": func() error {
				s := <-idle
				defer func() { idle <- s }()
				return assert.ErrorOf(reg.Conversations.Get(t.Context(), s.token))
			},
			"writes": func() error { return note.Set(t.Context(), own.Conversation, "again") },
		} {
			t.Run(name, func(t *testing.T) {
				reached.Store(false)
				defer keepCalling(callers, func() { assert.Is(t, name, call(), nil) })()
				testenv.Eventually(t, "800 "+name+" to be under way", reached.Load)
			})
		}
	})
}

func TestOverloadIsRefusedWithItsCauseAndPasses(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		patient, master := open(t, d.NewClient(t), registry.Config{}), d.Masters(t)[0]
		s := login(t, patient, newUserOn(t, patient, master))
		reg := open(t, d.NewClient(t), registry.Config{OpTimeout: 2 * time.Second})
		get := func() error { return assert.ErrorOf(reg.Conversations.Get(t.Context(), s.token)) }
		testenv.Eventually(t, "a first read", func() bool { return get() == nil })

		master.Pause(t)
		var refused atomic.Bool
		var calls sync.WaitGroup
		defer calls.Wait()
		testenv.Eventually(t, "a call to be refused before its time is up", func() bool {
			for range 100 {
				calls.Go(func() {
					err := get()
					if errors.Is(err, registry.ErrUnavailable) && !errors.Is(err, context.DeadlineExceeded) && strings.Contains(err.Error(), "overloaded") {
						refused.Store(true)
					} else if err != nil {
						assert.Is(t, "a read", err, registry.ErrUnavailable)
					}
				})
			}
			return refused.Load()
		})

		master.Resume(t)
		testenv.Eventually(t, "a burst of reads to succeed whole", func() bool {
			errs := make([]error, 500)
			for i := range errs {
				calls.Go(func() { errs[i] = get() })
			}
			calls.Wait()
			return errors.Join(errs...) == nil
		})
	})
}

func TestOneCallAtATimeSendsAScriptThatRedisHasLost(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		var underWay atomic.Int64
		opts := d.Options()
		opts.Dialer = (&netsim.Network{RTT: 20 * time.Millisecond}).Dial
		reg := open(t, aroundSend(func(cmds []redis.Cmder, send func() error) error {
			for _, cmd := range cmds {
				if cmd.Name() == "eval" {
					defer underWay.Add(-1)
					if n := underWay.Add(1); n == 2 {
						t.Error("the script is under way twice")
					}
				}
			}
			return send()
		}).on(redistest.NewClient(t, opts)), registry.Config{})
		s := login(t, reg, "alice")
		onMasters(t, d, "SCRIPT", "FLUSH")
		var calls sync.WaitGroup
		for range 100 {
			calls.Go(func() { assert.Is(t, "a write", note.Set(t.Context(), s.Conversation, "again"), nil) })
		}
		calls.Wait()
	})
}

// nearlyTwoMiB is about the most that one attribute holds.
var nearlyTwoMiB = strings.Repeat("x", 2<<20-64)

// The large calls are held up for good, so a small one that waited for them, or
// shared their pipeline, would fail.
func TestSmallCallsDoNotWaitForLargeOnes(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		var isLarge atomic.Pointer[func(redis.Cmder) bool]
		var gate sync.RWMutex
		var held atomic.Int64
		opts := d.Options()
		opts.PoolSize = 4
		reg := open(t, aroundSend(func(cmds []redis.Cmder, send func() error) error {
			if f := isLarge.Load(); f != nil && slices.ContainsFunc(cmds, *f) {
				held.Add(1)
				gate.RLock()
				defer gate.RUnlock()
			}
			return send()
		}).on(redistest.NewClient(t, opts)), registry.Config{})
		small, large := login(t, reg, "alice"), login(t, reg, "alice") // on one master
		read := func(s session) error { return assert.ErrorOf(reg.Conversations.Get(t.Context(), s.token)) }
		assert.OK(t, note.Set(t.Context(), large.Conversation, nearlyTwoMiB))
		assert.OK(t, read(large))

		for name, tc := range map[string]struct {
			connections  int64 // that the large calls may take
			large, small func() error
		}{
			"reads": {2, func() error { return read(large) }, func() error { return read(small) }},
			"writes": {
				1,
				func() error { return note.Set(t.Context(), large.Conversation, nearlyTwoMiB) },
				func() error { return note.Set(t.Context(), small.Conversation, "short") },
			},
		} {
			t.Run(name, func(t *testing.T) {
				held.Store(0)
				isLarge.Store(new(func(cmd redis.Cmder) bool {
					return slices.ContainsFunc(cmd.Args(), func(arg any) bool {
						if p, ok := arg.(*string); ok {
							arg = *p
						}
						return strings.HasSuffix(fmt.Sprint(arg), ":c:"+string(large.ID))
					})
				}))
				gate.Lock()
				var calls sync.WaitGroup
				defer calls.Wait()
				defer gate.Unlock()
				for i := range int64(6) {
					calls.Go(func() { assert.Is(t, "a large call", tc.large(), nil) })
					testenv.Eventually(t, "the large call to leave", func() bool { return held.Load() >= min(i+1, tc.connections) })
				}
				for range 20 {
					assert.OK(t, tc.small())
				}
			})
		}
	})
}
