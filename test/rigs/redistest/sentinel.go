package redistest

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// MasterName is the name under which a [Sentinel] knows its master.
const MasterName = "main"

// SentinelConfig describes a [Sentinel].
type SentinelConfig struct {
	// Replicas is the number of replicas. Default: 1.
	Replicas int
	// Sentinels is the number of sentinels; the quorum is a majority. Default: 1.
	Sentinels int
	// DownAfter is how long the master is silent before it counts as failed.
	// Default: 2 s.
	DownAfter time.Duration
	// Args are given to the master and the replicas, as for [Start].
	Args []string
}

// Sentinel is a master with its replicas and sentinels. Call its methods from
// one goroutine.
type Sentinel struct {
	nodes     []*Server
	sentinels []*Server
}

// StartSentinel returns once the sentinels are able to fail over.
func StartSentinel(t testing.TB, cfg SentinelConfig) *Sentinel {
	t.Helper()
	replicas, sentinels := cmp.Or(cfg.Replicas, 1), cmp.Or(cfg.Sentinels, 1)
	master := Start(t, cfg.Args...)
	s := &Sentinel{nodes: []*Server{master}}
	for range replicas {
		s.nodes = append(s.nodes, master.StartReplica(t, cfg.Args...))
	}
	settings := []string{
		fmt.Sprintf("sentinel monitor %s %s %s %d", MasterName, host, master.port, sentinels/2+1),
		fmt.Sprintf("sentinel down-after-milliseconds %s %d", MasterName, cmp.Or(cfg.DownAfter, 2*time.Second).Milliseconds()),
		fmt.Sprintf("sentinel failover-timeout %s 5000", MasterName),
	}
	if master.password != "" {
		settings = append(settings, fmt.Sprintf("sentinel auth-pass %s %q", MasterName, master.password))
	}
	for range sentinels {
		node := newServer(t)
		file := filepath.Join(node.dir, "sentinel.conf")
		text := fmt.Sprintf("bind %s\nport %s\n%s\n", host, node.port, strings.Join(settings, "\n"))
		check(t, "write sentinel.conf", os.WriteFile(file, []byte(text), 0o600))
		node.args = []string{file, "--sentinel"}
		node.run(t)
		s.sentinels = append(s.sentinels, node)
	}
	for _, node := range s.sentinels {
		testenv.Eventually(t, "the sentinel to know the replicas and its peers", func() bool {
			return node.linkedReplicas() == replicas && node.monitored()["num-other-sentinels"] == strconv.Itoa(sentinels-1)
		})
	}
	return s
}

// monitored returns what the sentinel s knows of its master.
func (s *Server) monitored() map[string]string {
	cmd := redis.NewMapStringStringCmd(context.Background(), "SENTINEL", "MASTER", MasterName)
	_ = s.admin.Process(context.Background(), cmd) // callers poll
	return cmd.Val()
}

// linkedReplicas counts the replicas that the sentinel s could promote.
func (s *Server) linkedReplicas() int {
	cmd := redis.NewMapStringStringSliceCmd(context.Background(), "SENTINEL", "REPLICAS", MasterName)
	_ = s.admin.Process(context.Background(), cmd) // callers poll
	n := 0
	for _, replica := range cmd.Val() {
		if replica["flags"] == "slave" && replica["master-link-status"] == "ok" {
			n++
		}
	}
	return n
}

func (s *Sentinel) anySentinel(t testing.TB) *Server {
	t.Helper()
	i := slices.IndexFunc(s.sentinels, (*Server).running)
	if i < 0 {
		t.Fatal("no sentinel is running")
	}
	return s.sentinels[i]
}

// Master returns the server that the sentinels send clients to.
func (s *Sentinel) Master(t testing.TB) *Server {
	t.Helper()
	sentinel, i := s.anySentinel(t), -1
	testenv.Eventually(t, "the sentinel to name a master", func() bool {
		addr, _ := sentinel.admin.Do(context.Background(), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", MasterName).StringSlice()
		i = slices.IndexFunc(s.nodes, func(n *Server) bool { return slices.Equal(addr, []string{host, n.port}) })
		return i >= 0
	})
	return s.nodes[i]
}

// Masters implements [Deployment].
func (s *Sentinel) Masters(t testing.TB) []*Server { return []*Server{s.Master(t)} }

// Nodes returns the first master, then its replicas, running or not.
func (s *Sentinel) Nodes() []*Server { return slices.Clone(s.nodes) }

// Sentinels returns the sentinel processes.
func (s *Sentinel) Sentinels() []*Server { return slices.Clone(s.sentinels) }

// Options implements [Deployment].
func (s *Sentinel) Options() *redis.UniversalOptions {
	return &redis.UniversalOptions{Addrs: addrs(s.sentinels), MasterName: MasterName, Password: s.nodes[0].password}
}

// NewClient implements [Deployment]. The client is a *redis.Client.
func (s *Sentinel) NewClient(t testing.TB) redis.UniversalClient { return NewClient(t, s.Options()) }

// URL implements [Deployment].
func (s *Sentinel) URL() string {
	u := url.URL{Scheme: "redis+sentinel", User: s.nodes[0].userinfo(), Host: strings.Join(addrs(s.sentinels), ","), Path: "/" + MasterName}
	return u.String()
}

// Failover returns the replica that has taken master's place, once that has
// been announced to clients. If master was killed or paused, the sentinels are
// left to notice that by themselves. Otherwise they are told to replace it, and
// it goes on taking writes for some seconds, until they demote it.
func (s *Sentinel) Failover(t testing.TB, master *Server) *Server {
	t.Helper()
	sentinel := s.anySentinel(t)
	testenv.Eventually(t, "a replica to replace "+master.Addr(), func() bool {
		state := sentinel.monitored()
		if state["port"] == master.port && state["flags"] == "master" && master.running() {
			// It is refused until a replica is fit; the next round asks again.
			sentinel.admin.Do(context.Background(), "SENTINEL", "FAILOVER", MasterName)
		}
		return state["port"] != "" && state["port"] != master.port
	})
	return s.Master(t)
}
