package lock_test

import (
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/lock"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// long is a lease that no test outlasts.
const long = 10 * time.Minute

var patient = registry.Config{OpTimeout: testenv.Patience}

func instance(client redis.UniversalClient) *registry.Registry {
	return assert.Must(registry.New(client, patient))
}

func logIn(t *testing.T, reg *registry.Registry, opts ...registry.Option) *registry.Conversation {
	_, c, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: "alice"}, opts...)
	assert.Check(err)
	return c
}

func nothing(context.Context, *registry.Conversation) error { return nil }

func never(t *testing.T) func(context.Context, *registry.Conversation) error {
	return func(context.Context, *registry.Conversation) error {
		t.Error("the function ran")
		return nil
	}
}

// holder takes a lock, and keeps it beyond its lease until release is called.
func holder(t *testing.T, reg *registry.Registry, c *registry.Conversation, name string, lease time.Duration) (leased context.Context, release func(), _ error) {
	won, letGo, done := make(chan context.Context), make(chan struct{}), make(chan error, 1)
	go func() {
		done <- lock.Do(testenv.Context(t), reg, c, name, lease, func(ctx context.Context, _ *registry.Conversation) error {
			won <- ctx
			<-letGo
			return nil
		})
	}()
	select {
	case leased = <-won:
	case err := <-done:
		return nil, nil, err
	}
	release = sync.OnceFunc(func() { close(letGo); assert.Check(<-done) })
	t.Cleanup(release)
	return leased, release, nil
}

func hold(t *testing.T, reg *registry.Registry, c *registry.Conversation, name string) (release func()) {
	_, release, err := holder(t, reg, c, name, long)
	assert.Check(err)
	return release
}

func attributes(t *testing.T, reg *registry.Registry, c *registry.Conversation) []string {
	return assert.Must(reg.Conversations.PeekID(t.Context(), c.ID)).AttributeNames()
}

// wantOnly checks that the locks have left nothing, in Redis or in the process.
func wantOnly(t *testing.T, reg *registry.Registry, c *registry.Conversation, names ...string) {
	t.Helper()
	if got := attributes(t, reg, c); !slices.Equal(got, names) {
		t.Errorf("the attributes are %q, want %q", got, names)
	}
	if _, queues := lock.Waiting(reg); queues != 0 {
		t.Errorf("%d queues are left", queues)
	}
}

func awaitWaiters(t *testing.T, reg *registry.Registry, n int) {
	testenv.Eventually(t, "the waiters", func() bool { callers, _ := lock.Waiting(reg); return callers == n })
}
