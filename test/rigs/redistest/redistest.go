// Package redistest starts real Redis servers for tests: alone, with replicas,
// over TLS, as a Cluster or under Sentinel, and behind a proxy that injects
// faults. All listen on loopback and end with the test that started them.
//
// The program is $ROLLCALL_TEST_REDIS, a path to redis-server or
// valkey-server, or else the installed redis-server.
package redistest

import (
	"os"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// Deployment is what [Server], [Cluster] and [Sentinel] have in common.
type Deployment interface {
	// NewClient returns a client with default options, closed when t ends.
	NewClient(t testing.TB) redis.UniversalClient
	// Options returns a fresh copy of that client's options, for [NewClient].
	Options() *redis.UniversalOptions
	// URL returns the value for a --redis flag.
	URL() string
	// Masters returns the servers that are masters now.
	Masters(t testing.TB) []*Server
}

// NewClient returns a client that is closed when t ends.
func NewClient(t testing.TB, opts *redis.UniversalOptions) redis.UniversalClient {
	client := redis.NewUniversalClient(opts)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func program(t testing.TB) string {
	t.Helper()
	if path := os.Getenv("ROLLCALL_TEST_REDIS"); path != "" {
		return path
	}
	return testenv.Program(t, "redis-server")
}

func check(t testing.TB, what string, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}
