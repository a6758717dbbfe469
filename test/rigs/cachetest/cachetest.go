// Package cachetest lets a test see what an instance's near cache does, fill it, and
// keep news from it.
package cachetest

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// Bytes is a CacheBytes that no test fills by accident.
const Bytes = 16 << 20

// Probe counts for one instance, in the place of its metrics.
type Probe struct {
	// Hits are the answers from memory, but for those to the Probe's own methods.
	Hits atomic.Int64
	// Confirmed and Lapsed are the waits for other instances, by how they ended.
	Confirmed, Lapsed atomic.Int64

	reg *registry.Registry
}

// Attach starts counting. The instance need not have a cache.
func Attach(reg *registry.Registry) *Probe {
	p := &Probe{reg: reg}
	port.Of(reg).Store.Observe(observer{p})
	return p
}

// Recalls is the number of waits for other instances.
func (p *Probe) Recalls() int64 { return p.Confirmed.Load() + p.Lapsed.Load() }

type hitKey struct{}

// Read is the registry's Get, and also reports whether the answer came from memory.
func (p *Probe) Read(ctx context.Context, token registry.Token) (c *registry.Conversation, hit bool, err error) {
	c, err = p.reg.Conversations.Get(context.WithValue(ctx, hitKey{}, &hit), token)
	return c, hit, err
}

// Warm reads a conversation as often as a cache needs to take it, without renewing it, and
// reports whether the last answer came from memory.
func (p *Probe) Warm(ctx context.Context, token registry.Token) (hit bool, err error) {
	ctx = context.WithValue(ctx, hitKey{}, &hit)
	for i := 0; i < 6 && !hit && err == nil; i++ {
		_, err = p.reg.Conversations.Peek(ctx, token)
	}
	return hit, err
}

// Hold reads live conversations until each has come from memory.
func (p *Probe) Hold(t testing.TB, tokens ...registry.Token) {
	t.Helper()
	for _, token := range tokens {
		var last error
		testenv.Eventually(t, "an answer from memory", func() bool {
			hit, err := p.Warm(t.Context(), token)
			if err != nil && last == nil {
				t.Logf("a read for the cache gave: %v", err)
				last = err
			}
			return hit && err == nil
		})
	}
}

type observer struct{ *Probe }

func (o observer) CacheRead(ctx context.Context, hit bool) {
	if result, ok := ctx.Value(hitKey{}).(*bool); ok {
		*result = hit
	} else if hit {
		o.Hits.Add(1)
	}
}

func (o observer) Recalled(_ context.Context, confirmed bool, _ time.Duration) {
	if confirmed {
		o.Confirmed.Add(1)
	} else {
		o.Lapsed.Add(1)
	}
}

func (observer) Operation(context.Context, string, time.Duration, error) {}
func (observer) Ended(context.Context, record.Reason)                    {}
func (observer) LoggedOut(context.Context, string, time.Duration)        {}
func (observer) Retried(context.Context, string)                         {}
func (observer) GaveWay(context.Context, store.Excess, int)              {}
func (observer) Dropped(context.Context, string, int)                    {}
