package redistest

import (
	"cmp"
	"context"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const (
	slotCount   = 16384
	masterCount = 3
)

// ClusterConfig describes a [Cluster].
type ClusterConfig struct {
	// Replicas is the number of replicas of each master. Default: none.
	Replicas int
	// NodeTimeout is how long a node is silent before it counts as failed.
	// Default: 2 s with replicas; without, when nothing could take over, 15 s.
	NodeTimeout time.Duration
	// Args are given to every node, as for [Start].
	Args []string
}

// Cluster is a Redis Cluster. Call its methods from one goroutine.
type Cluster struct {
	owner testing.TB
	args  []string
	nodes []*Server
	ids   map[*Server]string
}

// StartCluster starts three masters, with a third of the slots each. It takes
// the two seconds for which a new master refuses commands.
func StartCluster(t testing.TB, cfg ClusterConfig) *Cluster {
	t.Helper()
	timeout := 15 * time.Second
	if cfg.Replicas > 0 {
		timeout = 2 * time.Second
	}
	c := &Cluster{owner: t, ids: make(map[*Server]string), args: append([]string{
		"--cluster-enabled", "yes",
		"--cluster-node-timeout", strconv.FormatInt(cmp.Or(cfg.NodeTimeout, timeout).Milliseconds(), 10),
		"--cluster-require-full-coverage", "no", // one master's failure is not the others'
		"--cluster-replica-validity-factor", "0",
		"--cluster-migration-barrier", "99", // replicas stay with their master
		"--repl-ping-replica-period", "1", // a replica is listed once it has received something
	}, cfg.Args...)}
	for i := range masterCount * (1 + cfg.Replicas) {
		node := c.startNode(t)
		node.do(t, "CLUSTER", "SET-CONFIG-EPOCH", i+1)
		if i < masterCount {
			first, last := i*slotCount/masterCount, (i+1)*slotCount/masterCount-1
			check(t, "assign slots", node.admin.ClusterAddSlotsRange(context.Background(), first, last).Err())
		}
	}
	c.introduce(t)
	replicas := c.nodes[masterCount:]
	for i, replica := range replicas {
		replica.do(t, "CLUSTER", "REPLICATE", c.ids[c.nodes[i%masterCount]])
	}
	for i, replica := range replicas {
		master := c.nodes[i%masterCount]
		replica.CatchUp(t, master)
		c.awaitView(t, "every node to know the replica", func(view string) bool {
			return strings.Contains(c.lineOf(view, replica), "slave "+c.ids[master])
		})
	}
	c.Settle(t)
	return c
}

func (c *Cluster) startNode(t testing.TB) *Server {
	t.Helper()
	node := newServer(c.owner)
	node.configure(c.args)
	node.run(t)
	id, err := node.admin.ClusterMyID(context.Background()).Result()
	check(t, "CLUSTER MYID", err)
	c.nodes, c.ids[node] = append(c.nodes, node), id
	return node
}

// introduce has every node meet every other, which is faster than gossip.
func (c *Cluster) introduce(t testing.TB) {
	t.Helper()
	nodes := c.running()
	testenv.Eventually(t, "the nodes to meet", func() bool {
		met := true
		for i, node := range nodes {
			view := node.admin.ClusterNodes(context.Background()).Val()
			for j, other := range nodes {
				if c.lineOf(view, other) != "" {
					continue
				}
				met = false
				// A handshake under way shows the address, under a made-up ID.
				if j < i && !strings.Contains(view, other.Addr()+"@") {
					node.admin.ClusterMeet(context.Background(), host, other.port) // if it fails, the next round asks again
				}
			}
		}
		return met
	})
}

// lineOf returns node's line in the output of CLUSTER NODES, or "".
func (c *Cluster) lineOf(view string, node *Server) string {
	for line := range strings.Lines(view) {
		if strings.HasPrefix(line, c.ids[node]) {
			return line
		}
	}
	return ""
}

// awaitView waits until ok accepts every running node's CLUSTER NODES.
func (c *Cluster) awaitView(t testing.TB, what string, ok func(view string) bool) {
	t.Helper()
	for _, node := range c.running() {
		testenv.Eventually(t, what, func() bool { return ok(node.admin.ClusterNodes(context.Background()).Val()) })
	}
}

func (c *Cluster) running() []*Server {
	return slices.DeleteFunc(c.Nodes(), func(s *Server) bool { return !s.running() })
}

// Settle waits until the running nodes agree on who serves each slot, and
// every slot is served.
func (c *Cluster) Settle(t testing.TB) {
	t.Helper()
	testenv.Eventually(t, "the cluster to settle", func() bool {
		var agreed []string
		for _, node := range c.running() {
			info := node.admin.ClusterInfo(context.Background()).Val()
			if infoField(info, "cluster_state") != "ok" || infoField(info, "cluster_slots_ok") != strconv.Itoa(slotCount) {
				return false
			}
			owners := node.slotOwners()
			if slices.Contains(owners, "") || agreed != nil && !slices.Equal(agreed, owners) {
				return false
			}
			agreed = owners
		}
		return true
	})
}

// Nodes returns every node, running or not, in the order they were started.
func (c *Cluster) Nodes() []*Server { return slices.Clone(c.nodes) }

// Masters implements [Deployment]. It leaves out killed and paused nodes.
func (c *Cluster) Masters(testing.TB) []*Server {
	return slices.DeleteFunc(c.Nodes(), func(s *Server) bool { return !s.isMaster() })
}

// Replicas returns the running replicas of master.
func (c *Cluster) Replicas(master *Server) []*Server {
	return slices.DeleteFunc(c.Nodes(), func(s *Server) bool { return !s.follows(master) })
}

// Options implements [Deployment].
func (c *Cluster) Options() *redis.UniversalOptions {
	return &redis.UniversalOptions{Addrs: addrs(c.nodes), Password: c.nodes[0].password, IsClusterMode: true}
}

// NewClient implements [Deployment]. The client is a *redis.ClusterClient.
func (c *Cluster) NewClient(t testing.TB) redis.UniversalClient { return NewClient(t, c.Options()) }

// URL implements [Deployment].
func (c *Cluster) URL() string {
	u := url.URL{Scheme: "redis+cluster", User: c.nodes[0].userinfo(), Host: strings.Join(addrs(c.nodes), ",")}
	return u.String()
}

// AddMaster adds a master that has no slots yet; see [Cluster.MoveSlots].
func (c *Cluster) AddMaster(t testing.TB) *Server {
	t.Helper()
	node := c.startNode(t)
	c.introduce(t)
	c.Settle(t)
	return node
}

// Failover returns the replica that has taken master's place. A running master
// hands over in good order and becomes a replica. If it was killed or paused,
// the cluster is left to notice that by itself.
func (c *Cluster) Failover(t testing.TB, master *Server) *Server {
	t.Helper()
	slots := c.Slots(t, master)
	if len(slots) == 0 {
		t.Fatalf("%s serves no slot, or has already been replaced; use Settle to wait for that", master.Addr())
	}
	witness := c.anyNode(t)
	var heir *Server
	var asked time.Time
	testenv.Eventually(t, "a replica to replace "+master.Addr(), func() bool {
		// Redis gives up a manual failover after five seconds.
		if time.Since(asked) > 6*time.Second && c.askToHandOver(master) {
			asked = time.Now()
		}
		heir = c.nodeAt(witness.slotOwners()[slots[0]])
		return heir != nil && heir != master
	})
	c.Settle(t)
	return heir
}

// askToHandOver reports whether a replica has agreed to take over from master.
// Redis then holds master's writes until the replica has them all.
func (c *Cluster) askToHandOver(master *Server) bool {
	return master.isMaster() && slices.ContainsFunc(c.Replicas(master), func(replica *Server) bool {
		return replica.Info("master_link_status") == "up" && replica.admin.ClusterFailover(context.Background()).Err() == nil
	})
}
