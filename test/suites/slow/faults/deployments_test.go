//go:build unix

package faults

import (
	"context"
	"errors"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/rollcall/rollcall/metrics"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// The old master is never demoted here, so it refuses nothing and drops no connection.
func TestAClusterClientOverSentinelFollowsAPlannedFailover(t *testing.T) {
	t.Parallel()
	d := redistest.StartSentinel(t, redistest.SentinelConfig{})
	old, opts := d.Master(t), d.Options()
	opts.IsClusterMode = true
	regs := []*registry.Registry{open(t, redistest.NewClient(t, opts), registry.Config{})}
	client := redis.NewFailoverClusterClient(d.Options().Failover())
	defer client.Close()
	regs = append(regs, open(t, client, registry.Config{}))

	var endedThere, endedHere []session
	for _, reg := range regs {
		assert.OK(t, reg.Conversations.End(t.Context(), login(t, reg, "alice").ID)) // which loads the scripts
		endedThere, endedHere = append(endedThere, login(t, reg, "alice")), append(endedHere, login(t, reg, "alice"))
	}
	watched := login(t, regs[0], "alice")
	watch, cancel := regs[0].Conversations.Watch(t.Context(), watched.Conversation)
	defer cancel()
	awaitWatching(t, regs[0], old)
	d.Nodes()[1].CatchUp(t, old)
	assert.OK(t, old.Admin().Do(t.Context(), "ACL", "SETUSER", "default", "-slaveof", "-replicaof", "-client").Err())

	heir := d.Failover(t, old)
	other := open(t, heir.NewClient(t), registry.Config{})
	for i, reg := range regs {
		assert.OK(t, other.Conversations.End(t.Context(), endedThere[i].ID))
		testenv.Eventually(t, "the end to show", func() bool {
			return errors.Is(assert.ErrorOf(reg.Conversations.Get(t.Context(), endedThere[i].token)), registry.ErrNotFound)
		})
		assert.OK(t, reg.Conversations.End(t.Context(), endedHere[i].ID))
		assert.Is(t, "a read from the new master", assert.ErrorOf(other.Conversations.Get(t.Context(), endedHere[i].token)), registry.ErrNotFound)
	}
	awaitWatching(t, regs[0], heir)
	assert.OK(t, other.Conversations.End(t.Context(), watched.ID))
	awaitEnd(t, watch, registry.ReasonLogout)
}

func TestOnlyARealAnswerProvesAMaster(t *testing.T) {
	t.Parallel()
	master := redistest.Start(t)
	replica := master.StartReplica(t)
	s := login(t, open(t, master.NewClient(t), registry.Config{}), "alice")
	replica.CatchUp(t, master)
	for _, server := range []*redistest.Server{master, replica} {
		assert.OK(t, server.Admin().Do(t.Context(), "ACL", "SETUSER", "app", "on", ">right", "~*", "+@all").Err())
		assert.OK(t, server.Admin().Do(t.Context(), "ACL", "SETUSER", "reader", "on", ">right", "~*", "+@all", "-@write").Err())
	}
	for _, user := range []string{"app", "reader"} {
		for server, want := range map[*redistest.Server]error{master: nil, replica: registry.ErrUnavailable} {
			var password atomic.Pointer[string]
			password.Store(new("wrong"))
			opts := server.Options()
			opts.CredentialsProvider = func() (string, string) { return user, *password.Load() }
			reg := open(t, redistest.NewClient(t, opts), registry.Config{OpTimeout: 3 * time.Second})
			get := func() (err error) {
				testenv.Eventually(t, "an answer from Redis", func() bool {
					err = assert.ErrorOf(reg.Conversations.Get(t.Context(), s.token))
					_, answered := errors.AsType[redis.Error](err)
					return answered || !errors.Is(err, registry.ErrUnavailable)
				})
				return err
			}
			if err := get(); !redis.IsAuthError(err) {
				t.Errorf("a wrong password gave %v", err)
			}
			password.Store(new("right"))
			assert.Is(t, "a read as "+user, get(), want)
		}
	}
}

func TestWritesWaitOutNoReplicasAndReadsGoOn(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		reg, master := open(t, d.NewClient(t), registry.Config{}), d.Masters(t)[0]
		if strings.HasPrefix(master.Info("redis_version"), "6.") {
			t.Skip("Redis 6.2 lets scripts write whatever min-replicas-to-write says")
		}
		s := login(t, reg, newUserOn(t, reg, master))
		refusals := func() int { n, _ := strconv.Atoi(master.Info("total_error_replies")); return n }
		onMasters(t, d, "CONFIG", "SET", "min-replicas-to-write", "1")
		before, written := refusals(), make(chan error, 1)
		go func() { written <- note.Set(t.Context(), s.Conversation, "second") }()
		testenv.Eventually(t, "more tries than go-redis makes", func() bool { return refusals() > before+12 || len(written) > 0 })
		for _, reader := range []*registry.Registry{reg, open(t, d.NewClient(t), registry.Config{})} {
			assert.OK(t, assert.ErrorOf(reader.Conversations.Get(t.Context(), s.token)))
		}
		onMasters(t, d, "CONFIG", "SET", "min-replicas-to-write", "0")
		assert.OK(t, <-written)

		hasty := open(t, d.NewClient(t), registry.Config{OpTimeout: 2 * time.Second})
		onMasters(t, d, "CONFIG", "SET", "min-replicas-to-write", "1")
		testenv.Eventually(t, "a write to give up and name the cause", func() bool {
			err := hasty.Conversations.End(t.Context(), s.ID)
			assert.Is(t, "End", err, registry.ErrUnavailable)
			return err == nil || strings.Contains(err.Error(), "NOREPLICAS")
		})
	})
}

// OpTimeout is longer here than a collection may take.
func TestGaugesAreCollectedDuringNoReplicas(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	reg, reader := open(t, server.NewClient(t), registry.Config{}), sdkmetric.NewManualReader()
	login(t, reg, "alice")
	detach, err := metrics.Attach(reg, metrics.Config{MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))})
	assert.OK(t, err)
	defer detach()
	onMasters(t, server, "CONFIG", "SET", "min-replicas-to-write", "1")
	testenv.Eventually(t, "the count of live conversations", func() bool {
		var collected metricdata.ResourceMetrics
		_ = reader.Collect(t.Context(), &collected) // a failure leaves the gauge out
		for _, scope := range collected.ScopeMetrics {
			for _, m := range scope.Metrics {
				if gauge, ok := m.Data.(metricdata.Gauge[int64]); ok && m.Name == "rollcall.conversations.live" {
					return len(gauge.DataPoints) == 1 && gauge.DataPoints[0].Value == 1
				}
			}
		}
		return false
	})
}

// noDeadlines is a connection such as an SSH tunnel's.
type noDeadlines struct{ net.Conn }

var errNoDeadlines = errors.New("deadline not supported")

func (noDeadlines) SetDeadline(time.Time) error      { return errNoDeadlines }
func (noDeadlines) SetReadDeadline(time.Time) error  { return errNoDeadlines }
func (noDeadlines) SetWriteDeadline(time.Time) error { return errNoDeadlines }

func TestConnectionsWithoutDeadlinesWork(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		opts := d.Options()
		opts.ReadTimeout = -2
		var subscriptions atomic.Int64
		opts.Dialer = func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, addr)
			if err != nil {
				return nil, err
			}
			return confirmationCounter{noDeadlines{conn}, &subscriptions}, nil
		}
		reg := open(t, redistest.NewClient(t, opts), registry.Config{})
		s := login(t, reg, "alice")
		assert.OK(t, assert.ErrorOf(reg.Conversations.Get(t.Context(), s.token)))
		watch, cancel := reg.Conversations.Watch(t.Context(), s.Conversation)
		defer cancel()
		testenv.Eventually(t, "a subscription to be read from", func() bool { return subscriptions.Load() > 0 })
		ended, err := reg.Conversations.EndAll(t.Context())
		assert.OK(t, err)
		assert.Equal(t, "conversations ended", ended, 1)
		awaitEnd(t, watch, registry.ReasonRevoked)

		hasty := open(t, redistest.NewClient(t, opts), registry.Config{OpTimeout: 200 * time.Millisecond})
		for _, master := range d.Masters(t) {
			master.Pause(t)
		}
		assert.Is(t, "a read from a frozen server", assert.ErrorOf(hasty.Conversations.Get(t.Context(), s.token)), registry.ErrUnavailable)
	})
}

// confirmationCounter counts the reads that bring the confirmation of a subscription.
type confirmationCounter struct {
	net.Conn
	count *atomic.Int64
}

func (c confirmationCounter) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if strings.Contains(string(p[:n]), "subscribe\r\n$") && strings.Contains(string(p[:n]), ":ends@") {
		c.count.Add(1)
	}
	return n, err
}
