// Package acl is the one list of the rights that Rollcall needs from Redis, and
// makes the ACL rule that grants them. The rule is valid on Redis 6.2 to 8 and
// on Valkey.
package acl

import (
	"fmt"
	"slices"
	"strings"
)

// Need says when a right is needed.
type Need int

const (
	// Always marks what every deployment needs. Redis checks the commands inside
	// a script too, and one that is denied there leaves the script half done.
	Always Need = iota
	// OnCluster marks what a Cluster needs as well.
	OnCluster
	// Optional marks what one feature needs, or what only makes things quicker.
	Optional
	// ForCache marks what is needed only once some instance has a near cache.
	ForCache
	// Elevated marks what [Rule] leaves out: it reads or changes the server's
	// settings, and nothing depends on it.
	Elevated
)

// Command is a command, or "command|subcommand", in lower case.
type Command struct {
	Name string
	Need Need
	// Without says what is lost if a command that is not Always needed is denied.
	Without string
}

// Commands returns every command that the library, its scripts, the rollcall
// command or go-redis on their behalf may send to a master or a replica. AUTH and
// HELLO are not among them, as no ACL can deny those. Nor are go-redis's CLIENT
// SETINFO and CLIENT MAINT_NOTIFICATIONS: it ignores their refusal, and Redis 7.0
// rejects a rule that names them.
func Commands() []Command {
	var list []Command
	for name := range strings.FieldsSeq(always) {
		list = append(list, Command{Name: name})
	}
	return append(list, others...)
}

const always = `del eval evalsha exists get hdel hget hgetall hlen hmget hrandfield hset hstrlen
	pexpire ping pttl scan set time zadd zcard zcount zmscore zrange zrangebyscore zrem zscore`

var others = []Command{
	{"cluster|slots", OnCluster, "the client cannot find the masters"},
	{"asking", OnCluster, "calls fail while a slot migrates"},

	{"publish", Optional, "logouts wait for the sweep, watched connections poll, and a cancelled change can leave caches stale"},
	{"subscribe", Optional, "logouts wait for the sweep, watched connections poll, and nothing is cached"},
	{"select", Optional, "only database 0 can be used"},
	{"wait", Optional, "no end waits for a replica, and Config.WaitForReplicas cannot be used"},
	{"xadd", ForCache, "Config.CacheBytes has no effect, and a change of what another instance has cached takes a second"},
	{"xread", ForCache, "Config.CacheBytes has no effect, and a change of what another instance has cached can fail"},
	{"xdel", ForCache, "Config.CacheBytes has no effect, and a change of what another instance has cached can fail"},
	{"info", Optional, "each read takes a second round trip, nothing is cached, and a failover is noticed up to 30 s late"},
	{"command", Optional, "a Cluster client relies on its built-in table of commands"},
	{"cluster|shards", Optional, "a Cluster client falls back on CLUSTER SLOTS"},
	{"cluster|nodes", Optional, "doctor cannot see the nodes of a Cluster that have failed"},
	{"client|setname", Optional, "the client's ClientName option cannot be used"},

	{"config|get", Elevated, "the listener and doctor cannot see whether notifications are on"},
	{"config|set", Elevated, "Listener.EnableNotifications has no effect"},
}

// KeyPattern matches every key under prefix, and none under a longer one.
func KeyPattern(prefix string) string { return escape(prefix) + ":{???}:*" }

// ChannelPatterns match the channel of ends, and the keyspace notifications of
// the alarm keys, in any database. They are as Optional as SUBSCRIBE.
func ChannelPatterns(prefix string) []string {
	return []string{escape(prefix) + ":ends@*", "__keyspace@*__:" + escape(prefix) + ":{???}:alarm"}
}

var escape = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`).Replace

// Rule returns the arguments of ACL SETUSER that grant all but the Elevated
// rights under prefix, and take any others away. It leaves the user's password,
// and whether the user is on, as they are.
func Rule(prefix string) []string { return rule(prefix, ForCache) }

// MinimalRule is [Rule] without the Optional and ForCache rights.
func MinimalRule(prefix string) []string { return rule(prefix, OnCluster) }

func rule(prefix string, upTo Need) []string {
	words := []string{"resetkeys", "~" + KeyPattern(prefix), "resetchannels"}
	if upTo >= Optional {
		for _, pattern := range ChannelPatterns(prefix) {
			words = append(words, "&"+pattern)
		}
	}
	words = append(words, "-@all")
	for _, c := range Commands() {
		if c.Need <= upTo {
			words = append(words, "+"+c.Name)
		}
	}
	return words
}

// SentinelRule is the rule for the user that logs in to the sentinels.
func SentinelRule() []string {
	return strings.Fields(`resetchannels &+switch-master &+slave-reconf-done -@all +ping +subscribe
		+sentinel|get-master-addr-by-name +sentinel|sentinels +sentinel|replicas +sentinel|ckquorum`)
}

// SetUser returns the whole command that creates user with a password and a
// rule, for a client's Do.
func SetUser(user, password string, rule []string) []any {
	args := []any{"ACL", "SETUSER", user, "reset", "on", ">" + password}
	for _, word := range rule {
		args = append(args, word)
	}
	return args
}

// Line joins the words of a command so that redis-cli's prompt reads them back.
func Line(words ...string) string {
	words = slices.Clone(words)
	for i, word := range words {
		if word != "" && !strings.ContainsFunc(word, func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\'' }) {
			continue
		}
		var quoted strings.Builder
		for _, b := range []byte(word) {
			if b < ' ' || b > '~' || b == '"' || b == '\\' {
				fmt.Fprintf(&quoted, `\x%02x`, b)
			} else {
				quoted.WriteByte(b)
			}
		}
		words[i] = `"` + quoted.String() + `"`
	}
	return strings.Join(words, " ")
}
