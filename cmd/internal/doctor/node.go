package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/redisurl"
)

const (
	roleMaster   = "master"
	roleReplica  = "replica"
	roleSentinel = "sentinel"
	roleSpare    = "spare" // a Cluster's master without slots
	roleUnknown  = "server"
)

// node is one server, and what was found on it.
type node struct {
	report
	deployment *deployment
	addr, role string
	client     *redis.Client

	greeted  sync.Once
	hello    map[string]string
	greetErr error
}

func newNode(d *deployment, addr, role string) *node {
	l := d.data
	if role == roleSentinel {
		l = d.sentinels
	}
	return &node{deployment: d, addr: addr, client: redis.NewClient(&redis.Options{
		Network: l.network, Addr: addr, Username: l.username, Password: l.password, DB: l.db, TLSConfig: l.tls,
		DialTimeout: d.Timeout, ReadTimeout: d.Timeout, WriteTimeout: d.Timeout, ContextTimeoutEnabled: true,
		MaxRetries: -1, DialerRetries: 1, DisableIdentity: true, Protocol: 2,
	})}
}

// greet asks with HELLO, which no ACL can deny, what the node is.
func (n *node) greet(ctx context.Context) error {
	n.greeted.Do(func() {
		n.hello = map[string]string{}
		words, err := n.client.Do(ctx, "hello", 2).Slice()
		if answered(err) { // before Redis 6, or behind a proxy
			err = n.client.Ping(ctx).Err()
		}
		for ; len(words) >= 2; words = words[2:] {
			n.hello[fmt.Sprint(words[0])] = fmt.Sprint(words[1])
		}
		n.greetErr = err
	})
	return n.greetErr
}

func (n *node) examine(ctx context.Context) {
	if !n.checkReachable(ctx) {
		return
	}
	n.checkVersion(ctx)
	if n.role == roleSentinel {
		return
	}
	n.checkNotifications(ctx)
	n.checkMemory(ctx)
	n.checkRights(ctx)
	n.checkReplication(ctx)
}

func (n *node) checkReachable(ctx context.Context) bool {
	const check = "reachable"
	// An app gets by without any one of these, for now.
	status := Warn
	if n.role == roleMaster || n.role == roleUnknown {
		status = Fail
	}
	switch err := n.greet(ctx); {
	case err == nil:
		n.ok(check, "it answers")
		return true
	case !answered(err):
		why, mend := cause(err), "Check that it runs, and that this machine may connect to it."
		if o := n.client.Options(); o.Network != "unix" {
			if fault := redisurl.CheckTLS(ctx, n.addr, o.TLSConfig); fault != nil {
				why, mend = fault.Cause, fault.Mend
			}
		}
		n.add(check, status, mend, "no answer, so nothing else was checked: %s", why)
	case redis.IsLoadingError(err):
		n.add(check, status, "Wait until it has loaded its data.", "it is starting, so nothing else was checked")
	case n.role == roleSentinel:
		n.add(check, Fail, "Check sentinel_username and sentinel_password in the URL.", "it refuses the login: %s", cause(err))
	default:
		n.add(check, Fail, "Check the URL's user, password and database. Redis does not replicate users: create the user on every node.",
			"it refuses the login, so nothing else was checked: %s", cause(err))
	}
	return false
}

func (n *node) checkVersion(ctx context.Context) {
	const check = "version"
	version, err := n.hello["version"], error(nil)
	if version == "" {
		var info map[string]string
		info, err = n.info(ctx, "server")
		version = info["redis_version"]
	}
	var major, minor int
	if _, bad := fmt.Sscanf(version, "%d.%d", &major, &minor); bad != nil {
		n.unknown(check, "INFO", err, "Make sure that it is Redis 6.2 or later, or Valkey.")
	} else if major < 6 || major == 6 && minor < 2 {
		n.add(check, Fail, "Upgrade to Redis 6.2 or later.", "%s lacks commands that Rollcall needs", version)
	} else {
		n.ok(check, "%s %s", cmp.Or(n.hello["server"], "redis"), version)
	}
}

// info returns the fields of one section of INFO.
func (n *node) info(ctx context.Context, section string) (map[string]string, error) {
	if err := n.greet(ctx); err != nil {
		return nil, err
	}
	text, err := n.client.Info(ctx, section).Result()
	return parseInfo(text), err
}

func parseInfo(text string) map[string]string {
	fields := map[string]string{}
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			fields[name] = value
		}
	}
	return fields
}

// replicasIn reads the lines such as "slave0:ip=...,port=...,state=online".
func replicasIn(info map[string]string) []map[string]string {
	var replicas []map[string]string
	for i := 0; info["slave"+strconv.Itoa(i)] != ""; i++ {
		replica := map[string]string{}
		for pair := range strings.SplitSeq(info["slave"+strconv.Itoa(i)], ",") {
			name, value, _ := strings.Cut(pair, "=")
			replica[name] = value
		}
		replicas = append(replicas, replica)
	}
	return replicas
}

// answered reports whether err is the server's word, not the network's.
func answered(err error) bool {
	_, ok := errors.AsType[redis.Error](err)
	return ok
}

// refused reports whether a command was denied, or has been renamed away.
func refused(err error) bool {
	if !answered(err) {
		return false
	}
	text := strings.ToLower(err.Error())
	return redis.IsPermissionError(err) || strings.Contains(text, "unknown command") || strings.Contains(text, "unknown subcommand")
}

// cause leaves out the arguments, perhaps a password, that Redis quotes for a
// command that it does not know.
func cause(err error) string {
	if err == nil {
		return "the answer was malformed"
	}
	text, _, _ := strings.Cut(err.Error(), ", with args")
	return strings.TrimPrefix(text, "rollcall: ")
}
