package doctor

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/rollcall/acl"
)

// probes gives each command arguments with which it changes nothing; KEY does
// not exist. Trying a command needs no right to ACL itself, and also finds one
// that was renamed. Redis checks rights after the number of arguments, and before
// their values, the key's slot, its memory and whether it is a replica.
var probes = map[string]string{
	"asking": "", "client|setname": "rollcall-doctor", "cluster|nodes": "", "cluster|shards": "", "cluster|slots": "",
	"command": "count", "del": "KEY", "eval": "return 1 KEY", "evalsha": "0 1 KEY", "exists": "KEY", "get": "KEY",
	"hdel": "KEY f", "hget": "KEY f", "hgetall": "KEY", "hlen": "KEY",
	"hmget": "KEY f", "hrandfield": "KEY", "hset": "KEY f v unpaired", "hstrlen": "KEY f", "info": "server",
	"pexpire": "KEY 1", "ping": "", "pttl": "KEY", "publish": "UNHEARD x", "scan": "0 count 1", "select": "DB",
	"set": "KEY v xx px 1", "time": "", "wait": "0 1", "zadd": "KEY xx 0 m", "zcard": "KEY", "zcount": "KEY 0 0",
	"zmscore": "KEY m", "zrange": "KEY 0 0", "zrangebyscore": "KEY 0 0", "zrem": "KEY m", "zscore": "KEY m",
	"xadd": "KEY nomkstream * f v", "xdel": "KEY 0-1", "xread": "streams KEY 0",
}

func (n *node) probe(command string) []any {
	d := n.deployment
	var args []any
	for word := range strings.FieldsSeq(strings.ReplaceAll(command, "|", " ") + " " + probes[command]) {
		switch word {
		case "KEY":
			word = d.Prefix + ":{D00}:probe"
		case "UNHEARD":
			word = d.Prefix + ":ends@doctor"
		case "DB":
			word = strconv.Itoa(d.data.db)
		}
		args = append(args, word)
	}
	return args
}

func (n *node) checkRights(ctx context.Context) {
	const check = "rights"
	d := n.deployment
	var needed, forCache []string
	var optional []acl.Command
	keysDenied, before := false, len(n.findings)
	for _, c := range acl.Commands() {
		_, probed := probes[c.Name]
		if clusterOnly := c.Need == acl.OnCluster || strings.HasPrefix(c.Name, "cluster|"); !probed || clusterOnly && !d.cluster {
			continue
		}
		switch err := n.client.Do(ctx, n.probe(c.Name)...).Err(); {
		case err != nil && !answered(err), redis.HasErrorPrefix(err, "BUSY "):
			n.unknown(check, strings.ToUpper(c.Name), err, "Run doctor again.")
			return
		case !refused(err), c.Name == "cluster|shards" && !redis.IsPermissionError(err): // Redis 6.2 lacks it
		case c.Name == "asking" && !redis.IsPermissionError(err): // Redis Software lacks it
			n.add(check, Warn, "Nothing, on a service that moves slots by itself. On your own Cluster, do not rename ASKING.",
				"the server does not know ASKING, so calls fail if it redirects them while a slot migrates")
		case redis.IsPermissionError(err) && !strings.Contains(err.Error(), "to run"): // not the command, but what it names
			keysDenied = keysDenied || c.Name != "publish"
		case c.Need <= acl.OnCluster:
			needed = append(needed, "+"+c.Name)
		case c.Need == acl.ForCache:
			forCache = append(forCache, "+"+c.Name)
		default:
			optional = append(optional, c)
		}
	}
	if keysDenied {
		needed = append(needed, "~"+acl.KeyPattern(d.Prefix))
	}
	sub := n.client.Subscribe(ctx, d.Prefix+":ends@"+strconv.Itoa(d.data.db), n.keyspaceChannel(n.probeKey(0)))
	_, subErr := sub.ReceiveTimeout(ctx, d.Timeout)
	_ = sub.Close()

	user := d.data.username
	if user == "" {
		user = "default"
	}
	grant := func(rights ...string) string {
		return "Run on every node: " + acl.Line(slices.Concat([]string{"ACL", "SETUSER", user}, rights)...)
	}
	if len(needed) > 0 {
		n.add(check, Fail, grant(needed...), "user %s lacks %s", user, strings.Join(needed, " "))
	}
	for _, c := range optional {
		n.add(check, Warn, grant("+"+c.Name), "user %s lacks +%s, so %s", user, c.Name, c.Without)
	}
	if refused(subErr) {
		rights := []string{"+subscribe"}
		for _, pattern := range acl.ChannelPatterns(d.Prefix) {
			rights = append(rights, "&"+pattern)
		}
		if strings.Contains(subErr.Error(), "to run") { // Redis refuses patterns for a user who has every channel
			rights = rights[:1]
		}
		n.add(check, Warn, grant(rights...), "user %s may not subscribe to the channels, so logouts wait for the sweep and watches poll", user)
	} else if subErr != nil && !redis.IsOOMError(subErr) {
		n.unknown(check, "SUBSCRIBE", subErr, "Run doctor again.")
	}
	if len(n.findings) == before && len(forCache) > 0 {
		n.ok(check, "user %s has all that Rollcall needs, unless some instance has a near cache, which needs %s", user, strings.Join(forCache, " "))
	} else if len(n.findings) == before {
		n.ok(check, "user %s has all that Rollcall needs", user)
	}
}
