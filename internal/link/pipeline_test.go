package link

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/alicebob/miniredis/v2"
	"github.com/alicebob/miniredis/v2/server"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// gate counts a client's pipelines, and holds them up while it is locked.
type gate struct {
	sync.RWMutex
	pipelines atomic.Int64
}

func (*gate) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (*gate) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (g *gate) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if name := cmds[0].Name(); name == "time" || name == "set" { // not a new connection's greeting
			g.pipelines.Add(1)
			g.RLock()
			defer g.RUnlock()
		}
		return next(ctx, cmds)
	}
}

// smallPool leaves room for no more than minSenders.
const smallPool = 4

// gated returns a Link whose gate is shut.
func gated(t *testing.T) (*Link, *node, *gate, *miniredis.Miniredis) {
	m, g := miniredis.RunT(t), &gate{}
	client := redistest.NewClient(t, &redis.UniversalOptions{Addrs: []string{m.Addr()}, PoolSize: smallPool})
	client.AddHook(g)
	l := newLink(t, client, testenv.Patience)
	n, err := l.route(t.Context(), someKey)
	if err != nil {
		t.Fatal(err)
	}
	awaitCalls(t, &n.writes[0], 0) // the sender of the route's probe has retired
	g.Lock()
	return l, n, g, m
}

// awaitCalls waits until a stalled pipeliner has taken n calls that came one by one.
func awaitCalls(t *testing.T, p *pipeliner, n int) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprint(n, " calls to be in the pipeliner"), func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.senders == min(n, minSenders) && len(p.waiting) == n-p.senders
	})
}

func TestConcurrentReadsShareAPipelineAndGetTheirOwnAnswers(t *testing.T) {
	l, n, g, m := gated(t)
	const callers = 20
	var wg sync.WaitGroup
	for i := range callers {
		key, want, wantErr := Key{Name: fmt.Sprint("key", i)}, "", error(nil)
		switch i % 3 { // the rest are missing
		case 0:
			want = key.Name
			_ = m.Set(key.Name, want)
		case 1:
			wantErr = ErrWrongType
			m.HSet(key.Name, "field", "value")
		}
		wg.Go(func() {
			if got, err := get(t.Context(), l, key); got != want || !errors.Is(err, wantErr) {
				t.Errorf("%s = %q, %v; want %q, %v", key.Name, got, err, want, wantErr)
			}
		})
		awaitCalls(t, &n.reads[0], i+1)
	}
	g.Unlock()
	wg.Wait()
	if got := g.pipelines.Load(); got != minSenders+1 {
		t.Errorf("%d reads took %d pipelines, want %d", callers, got, minSenders+1)
	}
}

func TestASharedPipelineHonoursEachCallersContext(t *testing.T) {
	l, n, g, m := gated(t)
	type caller struct {
		cancel context.CancelFunc
		result chan error
	}
	callers := make([]caller, minSenders+2)
	for i := range callers {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		callers[i] = caller{cancel, make(chan error, 1)}
		go func() { callers[i].result <- l.Write(ctx, someKey, "set", fmt.Sprint("key", i), "v") }()
		awaitCalls(t, &n.writes[0], i+1)
	}
	// One is under way; the other started the pipeline that the last has joined.
	const inFlight, waiting, last = 0, minSenders, minSenders + 1
	for _, i := range []int{inFlight, waiting} {
		callers[i].cancel()
		if err := <-callers[i].result; !errors.Is(err, context.Canceled) || errors.Is(err, ErrUnavailable) {
			t.Errorf("cancelled caller %d got %v", i, err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience/1000)
	defer cancel()
	if _, err := get(ctx, l, someKey); !errors.Is(err, context.DeadlineExceeded) || !errors.Is(err, ErrUnavailable) {
		t.Errorf("a caller with a deadline got %v", err)
	}

	g.Unlock()
	if err := <-callers[last].result; err != nil || !m.Exists(fmt.Sprint("key", last)) {
		t.Errorf("the caller that stayed got %v", err)
	}
	if m.Exists(fmt.Sprint("key", waiting)) {
		t.Error("a write was sent after its caller had given up")
	}
}

func TestReadsOfOneHashInAPipelineAreSentOnceAndGetACopyEach(t *testing.T) {
	l, n, g, m := gated(t)
	const callers = 20
	for i := range 2 {
		m.HSet(fmt.Sprint("hash", i), "field", fmt.Sprint("hash", i))
	}
	_ = m.Set("hash2", "no hash")
	var sent atomic.Int64
	m.Server().SetPreHook(func(_ *server.Peer, name string, _ ...string) bool {
		if name == "HGETALL" {
			sent.Add(1)
		}
		return false
	})
	var wg sync.WaitGroup
	for i := range callers {
		key := Key{Name: fmt.Sprint("hash", i%3)}
		wg.Go(func() {
			cmd, _, err := Read(t.Context(), l, key, func() *redis.MapStringStringCmd {
				return redis.NewMapStringStringCmd(t.Context(), "hgetall", key.Name)
			})
			switch {
			case i%3 == 2 && errors.Is(err, ErrWrongType):
			case i%3 != 2 && err == nil && cmd.Val()["field"] == key.Name:
				clear(cmd.Val())
			default:
				t.Errorf("%s gave %v, %v", key.Name, cmd, err)
			}
		})
		awaitCalls(t, &n.reads[0], i+1)
	}
	g.Unlock()
	wg.Wait()
	if got := sent.Load(); got != minSenders+3 {
		t.Errorf("%d reads of three hashes took %d commands, want %d", callers, got, minSenders+3)
	}
}
