//go:build unix

package faults

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const note = registry.Attr[string]("note")

// topologies starts the deployments on which a test of either kind runs.
var topologies = map[string]func(*testing.T, ...string) redistest.Deployment{
	"single": func(t *testing.T, args ...string) redistest.Deployment { return redistest.Start(t, args...) },
	"cluster": func(t *testing.T, args ...string) redistest.Deployment {
		return redistest.StartCluster(t, redistest.ClusterConfig{Args: args})
	},
}

func onEachTopology(t *testing.T, test func(*testing.T, redistest.Deployment), args ...string) {
	t.Parallel()
	for name, start := range topologies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start(t, args...))
		})
	}
}

// open returns an instance. Unless cfg says otherwise, a slow machine does not
// make its calls time out.
func open(t *testing.T, client redis.UniversalClient, cfg registry.Config) *registry.Registry {
	t.Helper()
	if cfg.OpTimeout == 0 {
		cfg.OpTimeout = testenv.Patience / 2
	}
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	reg, err := registry.New(client, cfg)
	assert.OK(t, err)
	return reg
}

func person(user string, roles ...string) identity.Identity {
	return identity.Identity{UserID: user, Roles: roles}
}

// session is a conversation with its token.
type session struct {
	*registry.Conversation
	token registry.Token
}

func login(t *testing.T, reg *registry.Registry, user string, opts ...registry.Option) session {
	t.Helper()
	opts = append(opts, registry.WithAttributes(note.To("first")))
	token, c, err := reg.Conversations.Create(t.Context(), person(user), opts...)
	assert.OK(t, err)
	return session{c, token}
}

// brief makes a conversation that expires by itself within a test.
func brief() registry.Option { return registry.WithTimeouts(0, 300*time.Millisecond) }

// listen runs l until the test ends or stop is called.
func listen(t *testing.T, l expiry.Listener) (stop func()) {

	return testenv.Background(t, l.Run)
}

// inbox collects logouts.
type inbox struct {
	mu     sync.Mutex
	events map[registry.ID][]registry.Ended
	began  map[registry.ID]time.Time // the latest handler of each
}

func (in *inbox) logout(_ context.Context, e registry.Ended) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.events == nil {
		in.events, in.began = map[registry.ID][]registry.Ended{}, map[registry.ID]time.Time{}
	}
	in.events[e.ID], in.began[e.ID] = append(in.events[e.ID], e), time.Now()
	return nil
}

func (in *inbox) of(id registry.ID) []registry.Ended {
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.Clone(in.events[id])
}

// await returns the first logout of a conversation.
func (in *inbox) await(t *testing.T, id registry.ID) registry.Ended {
	t.Helper()
	testenv.Eventually(t, "the logout of "+string(id), func() bool { return len(in.of(id)) > 0 })
	return in.of(id)[0]
}

// awaitNoBacklog waits until every logout that is due has been recorded as done.
func awaitNoBacklog(t *testing.T, reg *registry.Registry) {
	t.Helper()
	testenv.Eventually(t, "the backlog of logouts to clear", func() bool {
		stats, err := port.Of(reg).Stats(t.Context())
		return err == nil && stats.Backlog == 0
	})
}

// keyOf returns the name of a key in the user's shard, such as "due".
func keyOf(reg *registry.Registry, user, name string) string {
	_, alarm, _ := strings.Cut(alarmChannel(reg, user), "__:")
	return strings.TrimSuffix(alarm, "alarm") + name
}

func alarmChannel(reg *registry.Registry, user string) string {
	return keysOf(reg).AlarmChannel(record.ShardOf(user))
}

func keysOf(reg *registry.Registry) *record.Keys {
	return record.NewKeys(port.Of(reg).Store.Prefix, 0)
}

var userCount atomic.Int64

func newUser() string { return fmt.Sprint("user", userCount.Add(1)) }

// newUserOn returns a user whose keys master holds.
func newUserOn(t *testing.T, reg *registry.Registry, master *redistest.Server) (user string) {
	t.Helper()
	testenv.Eventually(t, "a user on "+master.Addr(), func() bool {
		user = newUser()
		return master.Admin().Exists(t.Context(), keyOf(reg, user, "due")).Err() == nil
	})
	return user
}

// onMasters runs a command on every master.
func onMasters(t *testing.T, d redistest.Deployment, args ...any) {
	t.Helper()
	for _, master := range d.Masters(t) {
		assert.OK(t, master.Admin().Do(t.Context(), args...).Err())
	}
}

func subscribers(t *testing.T, server *redistest.Server, channel string) int64 {
	return server.Admin().PubSubNumSub(t.Context(), channel).Val()[channel]
}

// awaitEnd waits for a watch to end, and checks why it did.
func awaitEnd(t *testing.T, watch context.Context, want registry.Reason) {
	t.Helper()
	testenv.Eventually(t, "the watch to end", func() bool { return watch.Err() != nil })
	if got, _ := registry.EndReason(context.Cause(watch)); got != want {
		t.Errorf("the watch ended with %v, want the reason %s", context.Cause(watch), want)
	}
}

func isHeartbeat(command string) bool { return strings.Contains(command, "}:sweep") }

// isWork matches any script but a listener's heartbeat.
func isWork(args []string) bool {
	return redistest.Command("EVAL", "EVALSHA")(args) && !isHeartbeat(strings.Join(args, " "))
}
