package cache_test

import (
	"errors"
	"testing"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/cache"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestAWrongTokenNeitherFillsTheCacheNorOpensWhatIsInIt(t *testing.T) {
	t.Parallel()
	proxy := redistest.StartProxy(t, redistest.Start(t))
	reg, err := registry.New(proxy.NewClient(t), registry.Config{CacheBytes: cache.MinBytes, OpTimeout: testenv.Patience})
	if err != nil {
		t.Fatal(err)
	}
	token, conv, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: "alice"})
	if err != nil {
		t.Fatal(err)
	}
	refuse := func() {
		for range 10 {
			if _, err := reg.Conversations.Get(t.Context(), registry.Token(record.NewToken(record.ID(conv.ID)))); !errors.Is(err, registry.ErrNotFound) {
				t.Fatalf("got %v, want ErrNotFound", err)
			}
		}
	}
	scripts := proxy.Count("EVAL", "EVALSHA")
	if refuse(); proxy.Count("EVAL", "EVALSHA") != scripts {
		t.Error("wrong tokens have led to a hold")
	}
	testenv.Eventually(t, "an answer from memory", func() bool {
		reads := proxy.Count("HGETALL")
		_, err := reg.Conversations.Get(t.Context(), token)
		return err == nil && proxy.Count("HGETALL") == reads
	})
	refuse()
}
