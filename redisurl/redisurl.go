// Package redisurl connects to the Redis that a URL names, so that one setting of an app
// serves for a single server, a Sentinel group and a Cluster. The rollcall command takes the
// same URLs.
//
//	redis://[[user]:password@]host[:port][/db]
//	unix://[[user]:password@]/path/to/socket[?db=n]
//	redis+cluster://[[user]:password@]host[:port][,host[:port]...]
//	redis+sentinel://[[user]:password@]host[:port][,host[:port]...]/master[/db]
//	host:port, or a socket's path
//
// Write rediss, rediss+cluster or rediss+sentinel for TLS; valkey and valkeys are the same as
// redis and rediss. In a password, write / ? # @ and % percent-encoded. Options follow a "?":
//
//	ca_file=path           trust these certificates, not the system's
//	cert_file=path         a client certificate, with its key or with key_file=path
//	sentinel_username=...  log in to the sentinels; the URL's own user is the master's
//	sentinel_password=...
//
// The options of go-redis, such as dial_timeout=3s and pool_size=20, work too, except those
// that read from replicas. A URL can name files to read, so take it from the app's
// configuration, never from its users.
package redisurl

import (
	"context"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/redisurl"
)

// Connect returns a client for url once Redis has answered. If url names one node of a
// Cluster, the client is for the whole Cluster. ctx bounds only the connecting; the caller
// closes the client.
//
// An error names the cause and never repeats a password, however malformed the URL.
func Connect(ctx context.Context, url string) (redis.UniversalClient, error) {
	return redisurl.Connect(ctx, url)
}

// Redact returns url without its password and options, fit for a log. Of a malformed URL it
// shows nothing, as any part may be a password.
func Redact(url string) string { return redisurl.Redact(url) }
