// Package redisurl connects to the Redis that a URL names, so that one setting of an app
// serves for a single server, a Sentinel group and a Cluster. [Help] lists the forms, which
// the rollcall command takes too.
//
// No error repeats a password, however malformed the URL. A URL can name files to read, so
// take it from the app's configuration, never from its users.
package redisurl

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Help describes the accepted URLs, for a command's usage text.
const Help = `Redis URLs:
  redis://[[user]:password@]host[:port][/db]
  unix://[[user]:password@]/path/to/socket[?db=n]
  redis+cluster://[[user]:password@]host[:port][,host[:port]...]
  redis+sentinel://[[user]:password@]host[:port][,host[:port]...]/master[/db]
  host:port, or a socket's path
Write rediss, rediss+cluster or rediss+sentinel for TLS; valkey and valkeys are
the same as redis and rediss. In a password, percent-encode / ? # @ and %.
Options follow a "?":
  ca_file=path           trust these certificates, not the system's
  cert_file=path         a client certificate, with its key or with key_file=path
  sentinel_username=...  log in to the sentinels; the URL's own user is the master's
  sentinel_password=...
The options of go-redis, such as dial_timeout=3s and pool_size=20, work too,
except those that read from replicas.`

// Connect returns a client for url once Redis has answered. If url names one node of a
// Cluster, the client is for the whole Cluster. ctx bounds only the connecting; the caller
// closes the client.
func Connect(ctx context.Context, url string) (redis.UniversalClient, error) {
	return ConnectVia(ctx, url, nil)
}

// Dialer is go-redis's option of that name.
type Dialer = func(ctx context.Context, network, addr string) (net.Conn, error)

// ConnectVia is [Connect] with every connection made by the dialer that wrap returns. wrap
// is given the usual dialer, which includes TLS. A nil wrap changes nothing.
func ConnectVia(ctx context.Context, url string, wrap func(Dialer) Dialer) (redis.UniversalClient, error) {
	t, err := parse(url)
	if err != nil {
		return nil, err
	}
	t.wrap = wrap
	client, err := t.connect(ctx)
	if err != nil || t.kind != single {
		return client, err
	}
	hello := redis.NewMapStringInterfaceCmd(ctx, "HELLO") // unlike INFO, no ACL can deny it
	_ = client.Process(ctx, hello)
	switch hello.Val()["mode"] {
	case "cluster":
		_ = client.Close()
		if t.scheme == "unix" {
			return nil, fmt.Errorf("%s is a Cluster node; name it as redis+cluster://host:port", t)
		}
		t.kind = cluster
		return t.connect(ctx)
	case "sentinel":
		_ = client.Close()
		return nil, fmt.Errorf("%s is a sentinel; write %s+sentinel://%s/NAME, with the master's name", t, t.scheme, strings.Join(t.hosts, ","))
	}
	return client, nil
}

// Open returns a client for url without connecting, so it cannot notice that a single
// server is part of a Cluster. The caller closes the client.
func Open(url string) (redis.UniversalClient, error) {
	t, err := parse(url)
	if err != nil {
		return nil, err
	}
	return t.open()
}

// Redact returns url without its password and options, fit for a log. Of a malformed URL it
// shows nothing, as any part may be a password.
func Redact(url string) string {
	t, err := parse(url)
	if err != nil {
		return "[invalid Redis URL]"
	}
	return t.String()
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
