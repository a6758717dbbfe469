package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/redisurl"
)

// deployment finds the nodes through connections of its own, as the client of a
// Cluster or of Sentinel hides those that are down.
type deployment struct {
	Config
	report
	nodes []*node

	data, sentinels login
	seeds           []string
	masterName      string // under Sentinel
	cluster         bool
	opened          []*node
}

// login is what it takes to connect to a node, but for its address.
type login struct {
	network, username, password string
	db                          int
	tls                         *tls.Config
}

func newDeployment(cfg Config, client redis.UniversalClient) *deployment {
	d := &deployment{Config: cfg}
	switch c := client.(type) {
	case *redis.ClusterClient:
		o := c.Options()
		d.cluster, d.seeds = true, o.Addrs
		d.data = login{username: o.Username, password: o.Password, tls: o.TLSConfig}
	case *redis.Client:
		o := c.Options()
		d.seeds, d.data = []string{o.Addr}, login{o.Network, o.Username, o.Password, o.DB, o.TLSConfig}
	}

	// A failover client keeps the sentinels to itself. The URL is known to be sound.
	if _, rest, found := strings.Cut(redisurl.Redact(cfg.URL), "+sentinel://"); found {
		hosts, path, _ := strings.Cut(rest, "/")
		name, _, _ := strings.Cut(path, "/")
		_, query, _ := strings.Cut(strings.TrimSpace(cfg.URL), "?")
		options, _ := url.ParseQuery(strings.NewReplacer("+", "%2B", ";", "%3B").Replace(query))
		hosts, _ = url.PathUnescape(hosts[strings.LastIndex(hosts, "@")+1:])
		d.seeds = strings.Split(hosts, ",")
		d.masterName, _ = url.PathUnescape(name)
		d.sentinels = login{username: options.Get("sentinel_username"), password: options.Get("sentinel_password"), tls: d.data.tls}
	}
	return d
}

// node returns the node at addr, and has it examined in that role unless the
// role is empty.
func (d *deployment) node(addr, role string) *node {
	i := slices.IndexFunc(d.opened, func(n *node) bool { return n.addr == addr })
	if i < 0 {
		i, d.opened = len(d.opened), append(d.opened, newNode(d, addr, role))
	}
	n := d.opened[i]
	if role != "" && !slices.Contains(d.nodes, n) {
		n.role, d.nodes = role, append(d.nodes, n)
	}
	return n
}

func (d *deployment) close() {
	for _, n := range d.opened {
		_ = n.client.Close()
	}
}

// greetSeeds returns those of the URL's nodes that answer.
func (d *deployment) greetSeeds(ctx context.Context, role string) []*node {
	var seeds []*node
	var wg sync.WaitGroup
	for _, addr := range d.seeds {
		n := d.node(addr, role)
		seeds = append(seeds, n)
		wg.Go(func() { _ = n.greet(ctx) })
	}
	wg.Wait()
	return slices.DeleteFunc(seeds, func(n *node) bool { return n.greet(ctx) != nil })
}

func (d *deployment) discover(ctx context.Context) {
	if d.masterName != "" {
		d.discoverSentinel(ctx)
		return
	}
	seeds := d.greetSeeds(ctx, "")
	switch {
	case len(seeds) == 0:
		for _, addr := range d.seeds {
			d.node(addr, roleUnknown)
		}
	case seeds[0].hello["mode"] == "sentinel":
		d.add("topology", Fail, "Write redis+sentinel://host:port/NAME, with the master's name.", "the URL names a sentinel")
	case d.cluster || seeds[0].hello["mode"] == "cluster":
		d.cluster = true
		d.discoverCluster(ctx, seeds[0])
	case seeds[0].hello["role"] == roleReplica:
		d.node(seeds[0].addr, roleReplica)
		d.add("topology", Fail, "Point the URL at the master, or use redis+sentinel://.",
			"the URL names a replica, which may still hold ended conversations")
	default:
		d.addReplicasOf(ctx, d.node(seeds[0].addr, roleMaster))
	}
}

func (d *deployment) addReplicasOf(ctx context.Context, master *node) {
	info, _ := master.info(ctx, "replication") // the master's own check reports a failure
	for _, replica := range replicasIn(info) {
		d.node(net.JoinHostPort(replica["ip"], replica["port"]), roleReplica)
	}
}

func (d *deployment) discoverSentinel(ctx context.Context) {
	const check = "sentinel"
	var master []string
	var source *node
	var err error
	for _, source = range d.greetSeeds(ctx, roleSentinel) {
		if master, err = source.client.Do(ctx, "sentinel", "get-master-addr-by-name", d.masterName).StringSlice(); len(master) == 2 {
			break
		}
	}
	switch {
	case source == nil:
		d.add(check, Fail, "Bring a sentinel back; without one, no instance can start.", "no sentinel answers, so the master is not known")
		return
	case errors.Is(err, redis.Nil):
		d.add(check, Fail, "Put the name from \"sentinel monitor\" after the hosts in the URL.", "no sentinel knows a master of that name")
		return
	case len(master) != 2:
		d.add(check, Fail, "Check that the URL names sentinels, and grant their user the rule of \"rollcall acl --sentinel\".",
			"no sentinel names the master: %s", cause(err))
		return
	}

	const mend = "Grant the sentinels' user the rule of \"rollcall acl --sentinel\"."
	addAll := func(list, role string) error {
		cmd := redis.NewMapStringStringSliceCmd(ctx, "sentinel", list, d.masterName)
		if err := source.client.Process(ctx, cmd); err != nil {
			d.unknown(check, "SENTINEL "+strings.ToUpper(list), err, mend)
			return err
		}
		for _, peer := range cmd.Val() {
			d.node(net.JoinHostPort(peer["ip"], peer["port"]), role)
		}
		return nil
	}
	_ = addAll("sentinels", roleSentinel)
	if n := d.node(net.JoinHostPort(master[0], master[1]), roleMaster); addAll("replicas", roleReplica) != nil {
		d.addReplicasOf(ctx, n)
	}

	switch answer, err := source.client.Do(ctx, "sentinel", "ckquorum", d.masterName).Text(); {
	case redis.HasErrorPrefix(err, "NOQUORUM"):
		d.add(check, Fail, "Bring the missing sentinels back, or lower the quorum.", "a failover could not take place: %s", cause(err))
	case err != nil:
		d.unknown(check, "SENTINEL CKQUORUM", err, mend)
	case strings.HasPrefix(answer, "OK 1 "), strings.HasPrefix(answer, "OK 2 "):
		d.add(check, Warn, "Run three sentinels, on different machines.", "with fewer than three sentinels, losing one stops failover")
	default:
		d.ok(check, "the sentinels can reach their quorum")
	}
}

func (d *deployment) discoverCluster(ctx context.Context, seed *node) {
	const check, allSlots = "cluster", 16384
	ranges, err := seed.client.ClusterSlots(ctx).Result() //nolint:staticcheck // Redis 6.2 has no CLUSTER SHARDS
	if err != nil {
		d.node(seed.addr, roleUnknown)
		d.add(check, Fail, "Use redis+cluster:// only for a Cluster, and grant +cluster|slots.", "the masters are not known: %s", cause(err))
		return
	}
	// A node that has met no other does not know its own host.
	complete := func(addr string) string {
		seedHost, _, _ := net.SplitHostPort(seed.addr)
		at := strings.LastIndex(addr, ":")
		return net.JoinHostPort(cmp.Or(strings.Trim(addr[:max(at, 0)], "[]"), seedHost), addr[at+1:])
	}
	served, known := 0, map[string]*node{}
	slices.SortFunc(ranges, func(a, b redis.ClusterSlot) int { return cmp.Compare(a.Start, b.Start) })
	for _, r := range ranges {
		served += r.End - r.Start + 1
		role := roleMaster
		for _, member := range r.Nodes {
			known[member.ID], role = d.node(complete(member.Addr), role), roleReplica
		}
	}

	// CLUSTER SLOTS leaves out replicas that have failed, and masters without slots.
	table, err := seed.client.ClusterNodes(ctx).Result()
	if err != nil {
		d.unknown("failed nodes", "CLUSTER NODES", err, "Grant +cluster|nodes.")
	}
	var failed []string
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if len(fields) < 3 {
			continue
		}
		addr, _, _ := strings.Cut(fields[1], "@")
		flags := strings.Split(fields[2], ",")
		switch n := known[fields[0]]; {
		case n != nil && n.role == roleMaster && slices.Contains(flags, "fail"):
			failed = append(failed, n.addr)
		case n != nil, slices.Contains(flags, "noaddr"), slices.Contains(flags, "handshake"):
		case slices.Contains(flags, "master"):
			d.node(complete(addr), roleSpare)
		default:
			d.node(complete(addr), roleReplica)
		}
	}
	switch {
	case served < allSlots:
		d.add(check, Fail, "Run \"redis-cli --cluster fix\".", "%d of %d slots have no master", allSlots-served, allSlots)
	case len(failed) > 0:
		d.add(check, Fail, "Restart the master, or run CLUSTER FAILOVER FORCE on its replica.",
			"no replica has taken over from %s", strings.Join(failed, ", "))
	default:
		d.ok(check, "every slot has a master")
	}
}
