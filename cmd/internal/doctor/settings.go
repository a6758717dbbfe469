package doctor

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

const keepSetting = " Put the same in redis.conf, or in the provider's settings."

func (n *node) checkNotifications(ctx context.Context) {
	const check, setting = "notifications", "notify-keyspace-events"
	const off = "off, so a logout whose announcement is lost waits for the listener's sweep"
	settings, err := n.client.ConfigGet(ctx, setting).Result()
	if flags, found := settings[setting]; found {
		if strings.Contains(flags, "K") && strings.ContainsAny(flags, "xA") {
			n.ok(check, "on (%s)", flags)
		} else {
			n.add(check, Warn, "Run CONFIG SET "+setting+" "+flags+"Kx."+keepSetting, off)
		}
		return
	}

	const mend = "See that " + setting + " has K and x, in redis.conf or the provider's settings."
	if n.role == roleMaster {
		if heard, tried := n.tryNotification(ctx); heard {
			n.ok(check, "on (a test key's expiry was announced)")
			return
		} else if tried {
			n.add(check, Warn, mend, off)
			return
		}
	}
	n.unknown(check, "CONFIG GET", err, mend)
}

// probeKey is under the prefix and has the form of an alarm key, so that the
// documented ACL covers it, and is in no shard, as their tags have no capitals.
func (n *node) probeKey(i int) string { return fmt.Sprintf("%s:{D%02d}:alarm", n.deployment.Prefix, i) }

func (n *node) keyspaceChannel(key string) string {
	return fmt.Sprintf("__keyspace@%d__:%s", n.deployment.data.db, key)
}

// tryNotification lets a key expire, for a master that will not show its settings.
func (n *node) tryNotification(ctx context.Context) (heard, tried bool) {
	key := n.probeKey(0)
	for i := 1; i < 100; i++ { // until one is in a slot of this master
		if _, moved := redis.IsMovedError(n.client.Exists(ctx, key).Err()); !moved {
			break
		}
		key = n.probeKey(i)
	}
	sub := n.client.Subscribe(ctx, n.keyspaceChannel(key))
	defer sub.Close()
	if _, err := sub.ReceiveTimeout(ctx, n.deployment.Timeout); err != nil {
		return false, false
	}
	if n.client.Do(ctx, "set", key, "", "px", 1).Err() != nil {
		return false, false
	}
	// Looking at an overdue key makes it expire, however many others there are.
	for left := int64(1); left > 0; {
		var err error
		if left, err = n.client.Exists(ctx, key).Result(); err != nil {
			return false, false
		}
	}
	// The announcement, if any, comes before the answer to this.
	if sub.Ping(ctx) != nil {
		return false, false
	}
	for {
		reply, err := sub.ReceiveTimeout(ctx, n.deployment.Timeout)
		if message, ok := reply.(*redis.Message); !ok {
			return false, err == nil || answered(err)
		} else if message.Payload == "expired" {
			return true, true
		}
	}
}

func (n *node) checkMemory(ctx context.Context) {
	const mend = "Run CONFIG SET maxmemory-policy noeviction." + keepSetting
	memory, err := n.info(ctx, "memory")
	policy := memory["maxmemory_policy"]
	if policy == "" {
		policy = n.client.ConfigGet(ctx, "maxmemory-policy").Val()["maxmemory-policy"]
	}
	stats, _ := n.info(ctx, "stats")
	evicted, _ := strconv.ParseInt(stats["evicted_keys"], 10, 64)
	switch {
	case policy == "":
		n.unknown("eviction", "INFO", err, "Grant +info, or see in the provider's settings that maxmemory-policy is noeviction.")
	case policy == "noeviction":
		n.ok("eviction", "%s", policy)
	case evicted > 0:
		n.add("eviction", Fail, mend, "%s has evicted %d keys, and conversations may have been among them", policy, evicted)
	default:
		n.add("eviction", Warn, mend, "%s lets a full server lose conversations", policy)
	}

	const room = "Raise maxmemory, or remove other data."
	used, _ := strconv.ParseInt(memory["used_memory"], 10, 64)
	buffers, _ := strconv.ParseInt(memory["mem_not_counted_for_evict"], 10, 64)
	limit, bad := strconv.ParseInt(memory["maxmemory"], 10, 64)
	percent := 100 * (used - buffers) / max(limit, 1)
	use := memory["used_memory_human"] + " of " + memory["maxmemory_human"] + " in use"
	switch {
	case bad != nil:
		n.unknown("memory", "INFO", err, "Grant +info, or see the provider's figures.")
	case limit == 0:
		n.ok("memory", "%s in use, with no limit", memory["used_memory_human"])
	case percent >= 100 && policy == "noeviction":
		n.add("memory", Fail, room, "full, so logins are refused: %s", use)
	case percent >= 90:
		n.add("memory", Warn, room, "nearly full: %s", use)
	default:
		n.ok("memory", "%s", use)
	}
}

func (n *node) checkReplication(ctx context.Context) {
	const check = "replicas"
	info, err := n.info(ctx, "replication")
	replicas, behind := replicasIn(info), 0
	for _, replica := range replicas {
		if lag, _ := strconv.Atoi(replica["lag"]); replica["state"] != "online" || lag > 5 {
			behind++
		}
	}
	switch {
	case info["role"] == "":
		n.unknown(check, "INFO", err, "Grant +info, or see the provider's list of replicas.")
	case info["role"] != "master" && n.role == roleMaster:
		n.add(check, Fail, "Run doctor again once the failover is over.", "clients are sent to it, and it is a replica")
	case info["role"] != "master" && info["master_link_status"] != "up":
		n.add(check, Warn, "Read its log, and check masterauth and the network. Until then, a failover to it could bring ended conversations back.",
			"it has lost its master, %s:%s", info["master_host"], info["master_port"])
	case info["role"] != "master":
		n.ok(check, "it follows %s:%s", info["master_host"], info["master_port"])
	case n.role == roleReplica:
		n.add(check, Warn, "Run doctor again once the failover is over.", "it is listed as a replica, and acts as a master")
	case n.role == roleSpare:
		n.ok(check, "it has no slots, and needs no replica")
	case len(replicas) == 0:
		n.add(check, Warn, "Add a replica, with Sentinel or Cluster to fail over to it.", "none: while this server is down, its users cannot be served")
	case behind > 0:
		n.add(check, Warn, "Check the replicas' load and network. Config.WaitForReplicas keeps a failover from undoing an end.",
			"%d of %d are syncing, or over five seconds behind", behind, len(replicas))
	default:
		n.ok(check, "%d online", len(replicas))
	}
}
