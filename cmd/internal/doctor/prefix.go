package doctor

import (
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/store"
)

// UnusedError says that no app seems to use a prefix, and where one might be.
type UnusedError struct {
	Prefix    string
	Others    []string // prefixes in use
	Databases []string // others that hold keys
}

func (e *UnusedError) Error() string {
	text := fmt.Sprintf("found no conversation and no listener under the prefix %q", e.Prefix)
	if len(e.Others) > 0 {
		return text + fmt.Sprintf("; prefixes in use here: %.80q", e.Others[:min(len(e.Others), 5)])
	}
	if len(e.Databases) > 0 {
		return text + "; other databases that hold keys: " + strings.Join(e.Databases, ", ")
	}
	return text
}

// appKey matches the keys that only an app makes. A receipt could be that of a
// mistyped command.
var appKey = regexp.MustCompile(`^([^{}]+):\{[a-z0-9]{3}\}:(?:c:|u:|due$|sweep$|groups$)`)

// searchTime limits the search for other prefixes in a large keyspace.
const searchTime = 2 * time.Second

// CheckPrefix tells a mistyped prefix from an app that has no users just now: it
// returns an [UnusedError] unless it finds a listener, a group, a conversation
// or an identity.
func CheckPrefix(ctx context.Context, s *store.Store) error {
	if heartbeat, err := queue.New(s).Sweeper(queue.DefaultGroup).Get(ctx); err != nil || heartbeat != "" {
		return err
	}
	if stats, err := queue.New(s).Stats(ctx); err != nil || stats.Live+stats.Backlog > 0 || len(stats.Groups) > 0 {
		return err
	}
	masters, err := s.Link.Masters(ctx)
	if err != nil {
		return err
	}
	unused, others := &UnusedError{Prefix: s.Prefix}, map[string]bool{}
	for _, m := range masters {
		start := time.Now()
		for keys, err := range s.Link.Scan(ctx, "*:{???}:*", 1000, m) {
			if err != nil {
				return err
			}
			for _, key := range keys {
				if match := appKey.FindStringSubmatch(key); match != nil {
					others[match[1]] = true
				}
			}
			if others[s.Prefix] {
				return nil
			}
			if time.Since(start) > searchTime/time.Duration(len(masters)) {
				break
			}
		}
		if len(masters) == 1 {
			unused.Databases = otherDatabases(ctx, s, m)
		}
	}
	unused.Others = slices.Sorted(maps.Keys(others))
	return unused
}

// otherDatabases is only a hint, so INFO may be denied.
func otherDatabases(ctx context.Context, s *store.Store, m link.Master) []string {
	text, _ := link.Do(ctx, s.Link, func(ctx context.Context) (string, error) { return m.Client.Info(ctx, "keyspace").Result() })
	var numbers []string
	for _, name := range slices.Sorted(maps.Keys(parseInfo(text))) {
		if number, ok := strings.CutPrefix(name, "db"); ok && number != fmt.Sprint(s.Link.DB()) {
			numbers = append(numbers, number)
		}
	}
	return numbers
}
