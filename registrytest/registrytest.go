package registrytest

import (
	"cmp"
	"sync"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/cache"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
)

// Server is an in-process Redis with a clock that stands still.
type Server struct {
	redis *miniredis.Miniredis

	mu       sync.Mutex
	now      time.Time
	channels map[string]bool
}

// New starts a Server and returns a Registry on it. Both end with the test.
func New(t testing.TB, cfg registry.Config) (*registry.Registry, *Server) {
	t.Helper()
	s := &Server{redis: miniredis.RunT(t), now: time.Now().Truncate(time.Millisecond), channels: map[string]bool{}}
	s.redis.SetTime(s.now)
	return s.NewRegistry(t, cfg), s
}

// NewRegistry returns another instance, with a client of its own. Like that of [New], it has
// no near cache whatever cfg says, as that would not follow the Server's clock.
func (s *Server) NewRegistry(t testing.TB, cfg registry.Config) *registry.Registry {
	t.Helper()
	client := redis.NewClient(&redis.Options{Addr: s.redis.Addr()})
	t.Cleanup(func() { _ = client.Close() })
	if cfg.CacheBytes >= cache.MinBytes { // any other size is refused as usual
		cfg.CacheBytes = 0
	}
	reg, err := registry.New(client, cfg)
	if err != nil {
		t.Fatal(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.channels[record.NewKeys(cmp.Or(cfg.Prefix, record.DefaultPrefix), 0).Ends] = true
	return reg
}

// Now returns the Server's time.
func (s *Server) Now() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.now
}

// Advance moves the clock forward. Reads see the new time at once; listeners
// and watches are woken, and act soon after. A failed logout, too, is retried
// only once the clock has moved.
func (s *Server) Advance(d time.Duration) {
	if d < 0 {
		panic("registrytest: Advance cannot turn the clock back")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.now = s.now.Add(d)
	// In this order, a key that is written in between cannot expire early.
	s.redis.FastForward(d)
	s.redis.SetTime(s.now)
	for channel := range s.channels {
		s.redis.Publish(channel, "the clock has moved")
	}
}

// SetUnavailable makes every command fail, or work again, for tests of
// [registry.ErrUnavailable].
func (s *Server) SetUnavailable(unavailable bool) {
	message := ""
	if unavailable {
		message = "ERR registrytest: unavailable"
	}
	s.redis.SetError(message)
}
