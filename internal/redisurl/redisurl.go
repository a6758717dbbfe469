// Package redisurl opens the Redis that a --redis flag names. No error of this
// package repeats a password, however malformed the URL.
package redisurl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
)

// Help describes the accepted URLs, for a command's usage text.
const Help = `Redis URLs:
  redis://[[user]:password@]host[:port][/db]
  unix://[[user]:password@]/path/to/socket[?db=n]
  redis+cluster://[[user]:password@]host[:port][,host[:port]...]
  redis+sentinel://[[user]:password@]host[:port][,host[:port]...]/master[/db]
  host:port, or a socket's path
Write rediss, rediss+cluster or rediss+sentinel for TLS; valkey and valkeys are
the same as redis and rediss. Options follow a "?":
  ca_file=path           trust these certificates, not the system's
  cert_file=path         a client certificate, with its key or with key_file=path
  sentinel_username=...  log in to the sentinels; the URL's own user is the master's
  sentinel_password=...
and those of go-redis, such as dial_timeout=3s and pool_size=20.`

// Open returns a client for rawURL without connecting. The client honours
// context deadlines, and the caller closes it.
func Open(rawURL string) (redis.UniversalClient, error) {
	t, err := parse(rawURL)
	if err != nil {
		return nil, err
	}
	return t.open()
}

// Connect is [Open] that also checks that Redis answers. If a single-server URL
// leads to a Cluster node, it returns a client for that whole Cluster.
func Connect(ctx context.Context, rawURL string) (redis.UniversalClient, error) {
	return ConnectOver(ctx, rawURL, nil)
}

// ConnectOver is [Connect] with every connection taken through network, unless
// that is nil.
func ConnectOver(ctx context.Context, rawURL string, network *netsim.Network) (redis.UniversalClient, error) {
	t, err := parse(rawURL)
	if err != nil {
		return nil, err
	}
	t.network = network
	client, err := t.connect(ctx)
	if err != nil || t.kind != single {
		return client, err
	}
	switch modeOf(ctx, client) {
	case "cluster":
		_ = client.Close()
		if t.socket != "" {
			return nil, fmt.Errorf("%s is a Cluster node; name it as redis+cluster://host:port", t)
		}
		t.kind = cluster
		return t.connect(ctx)
	case "sentinel":
		_ = client.Close()
		return nil, fmt.Errorf("%s is a sentinel; write %s+sentinel://%s/NAME, with the master's name", t, t.baseScheme(), t.hosts[0])
	default:
		return client, nil
	}
}

func (t *target) connect(ctx context.Context) (redis.UniversalClient, error) {
	client, err := t.open()
	if err != nil {
		return nil, err
	}
	if err = t.ping(ctx, client); err == nil {
		return client, nil
	}
	_ = client.Close()
	if t.kind == sentinel && errors.Is(err, redis.Nil) {
		err = errors.New("no sentinel knows a master of that name")
	}
	// A server that lacks AUTH or HELLO quotes their arguments.
	if cause, _, quotes := strings.Cut(err.Error(), ", with args"); quotes {
		err = errors.New(cause)
	}
	return nil, fmt.Errorf("connect to %s: %w", t, err)
}

// ping looks for a fault of TLS if there is no answer, even once ctx is past its
// deadline. go-redis would go on with handshakes for minutes, so a wait that
// outlasts the first is cut short if every host has such a fault.
func (t *target) ping(ctx context.Context, client redis.UniversalClient) error {
	const firstDial = 5 * time.Second
	waiting, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	defer time.AfterFunc(firstDial, func() {
		if faults := t.checkTLS(waiting); len(faults) > 0 && !slices.Contains(faults, nil) {
			giveUp(faults[0])
		}
	}).Stop()

	err := client.Ping(waiting).Err()
	if _, answered := errors.AsType[redis.Error](err); err == nil || answered || errors.Is(ctx.Err(), context.Canceled) {
		return err
	}
	fault, found := errors.AsType[*TLSError](context.Cause(waiting))
	if !found {
		fault = cmp.Or(t.checkTLS(context.WithoutCancel(ctx))...)
	}
	if fault != nil {
		return fault
	}
	return err
}

// modeOf returns "standalone", "cluster" or "sentinel", or "" if the server
// does not say. It asks with HELLO because, unlike INFO, no ACL can deny it.
func modeOf(ctx context.Context, client redis.UniversalClient) string {
	hello := redis.NewMapStringInterfaceCmd(ctx, "HELLO")
	_ = client.Process(ctx, hello)
	mode, _ := hello.Val()["mode"].(string)
	return mode
}

// Redact returns rawURL without its password and options, fit to print. Of a
// URL that [Open] would refuse it shows nothing, as any part may be a password.
func Redact(rawURL string) string {
	t, err := parse(rawURL)
	if err != nil {
		return "[invalid Redis URL]"
	}
	return t.String()
}

// String returns the redacted URL.
func (t *target) String() string {
	u := url.URL{Scheme: t.baseScheme() + string(t.kind), Host: strings.Join(t.hosts, ","), Path: t.socket}
	if t.password != "" {
		u.User = url.UserPassword(t.username, "xxxxx")
	} else if t.username != "" {
		u.User = url.UserPassword(t.username, "")
	}
	if t.master != "" {
		u.Path += "/" + t.master
	}
	if t.db != 0 && t.socket == "" {
		u.Path += fmt.Sprintf("/%d", t.db)
	}
	return u.String()
}
