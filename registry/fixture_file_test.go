package registry_test

import (
	"context"
	"regexp"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/recordtest"
)

// fixtureFile is the lines of a fixture, each a command and its arguments. See testdata/README.md.
type fixtureFile [][]string

func readFixture(t *testing.T, path string) fixtureFile { return recordtest.ReadFixture(t, path) }

// handout is what a fixture has beside the contents of Redis.
type handout struct {
	tokens map[string]registry.Token
	notes  map[string]string
}

// load stores the fixture as if it had been written that much later.
func (file fixtureFile) load(t *testing.T, client redis.UniversalClient, later time.Duration) handout {
	moment := regexp.MustCompile(`\b\d{13}\b`)
	shift := func(s string) string {
		ms, _ := strconv.ParseInt(s, 10, 64)
		return strconv.FormatInt(ms+later.Milliseconds(), 10)
	}
	h, pipe := handout{map[string]registry.Token{}, map[string]string{}}, client.Pipeline()
	for _, words := range file {
		switch words[0] {
		case "TOKEN":
			h.tokens[words[1]] = registry.Token(words[2])
		case "NOTE":
			h.notes[words[1]] = moment.ReplaceAllStringFunc(words[2], shift)
		default:
			var args []any
			for _, word := range words {
				args = append(args, moment.ReplaceAllStringFunc(word, shift))
			}
			pipe.Do(t.Context(), args...)
		}
	}
	must(t, errOf(pipe.Exec(t.Context())))
	return h
}

// keyEnding returns the key whose name ends so, or "". It looks on every master.
func keyEnding(t *testing.T, client redis.UniversalClient, end string) (key string) {
	t.Helper()
	var mu sync.Mutex
	search := func(ctx context.Context, master *redis.Client) error {
		keys, err := master.Keys(ctx, "*"+end).Result()
		mu.Lock()
		defer mu.Unlock()
		if len(keys) > 0 {
			key = keys[0]
		}
		return err
	}
	if cluster, ok := client.(*redis.ClusterClient); ok {
		must(t, cluster.ForEachMaster(t.Context(), search))
	} else {
		must(t, search(t.Context(), client.(*redis.Client)))
	}
	return key
}
