package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"regexp"
	"strings"

	"github.com/redis/go-redis/v9"
)

// An app knows which Redis it has, and needs only one of go-redis's constructors in place of this
// file. The example takes a URL for any:
//
//	redis://[[user]:password@]host[:port][/db]
//	unix://[[user]:password@]/path/to/socket
//	redis+cluster://[[user]:password@]host[:port][,host[:port]...]
//	redis+sentinel://[[user]:password@]host[:port][,host[:port]...]/master[/db]
//
// rediss is the same with TLS. The options are ca_file, sentinel_username, sentinel_password and go-redis's.
var urlForm = regexp.MustCompile(`^(rediss?|unix)(?:\+(cluster|sentinel))?://([^/?]*@)?([^/?]*)(.*)$`)

// errBadURL quotes nothing, as any part of a malformed URL may be the password.
var errBadURL = errors.New("--redis: want a URL such as redis://host:6379, with a percent-encoded password and only known options")

func connect(ctx context.Context, address string) (redis.UniversalClient, error) {
	client, err := open(address)
	if err != nil {
		return nil, err
	}
	if err := client.Ping(ctx).Err(); err != nil {
		client.Close()
		return nil, fmt.Errorf("cannot reach Redis: %w", err)
	}
	if _, single := client.(*redis.Client); single && client.ClusterMyID(ctx).Err() == nil {
		client.Close() // it is one node of a Cluster
		return open(strings.Replace(address, "://", "+cluster://", 1))
	}
	return client, nil
}

// open respells the address as go-redis reads it.
func open(address string) (redis.UniversalClient, error) {
	parts := urlForm.FindStringSubmatch(address)
	if parts == nil {
		return nil, errBadURL
	}
	scheme, kind, user, hosts, rest := parts[1], parts[2], parts[3], strings.Split(parts[4], ","), parts[5]
	for i, host := range hosts {
		if _, _, err := net.SplitHostPort(host); err != nil && kind != "" {
			hosts[i] += map[string]string{"cluster": ":6379", "sentinel": ":26379"}[kind]
		}
	}
	u, err := url.Parse(scheme + "://" + user + hosts[0] + rest)
	if err != nil {
		return nil, errBadURL
	}
	query := u.Query()
	take := func(name string) string { defer query.Del(name); return query.Get(name) }
	config, err := tlsConfig(scheme, take("ca_file"))
	if err != nil {
		return nil, err
	}
	query["addr"] = hosts[1:]
	if kind == "sentinel" {
		master, db, _ := strings.Cut(strings.TrimPrefix(u.Path, "/"), "/")
		password, _ := u.User.Password()
		query.Set("master_name", master)
		query.Set("username", u.User.Username())
		query.Set("password", password)
		u.Path, u.User = "/"+db, url.UserPassword(take("sentinel_username"), take("sentinel_password"))
	}
	u.RawQuery = query.Encode()

	switch kind {
	case "cluster":
		if opts, err := redis.ParseClusterURL(u.String()); err == nil {
			opts.TLSConfig = config
			return redis.NewClusterClient(opts), nil
		}
	case "sentinel":
		if opts, err := redis.ParseFailoverURL(u.String()); err == nil {
			opts.TLSConfig = config
			return redis.NewFailoverClient(opts), nil
		}
	default:
		if opts, err := redis.ParseURL(u.String()); err == nil {
			opts.TLSConfig = config
			return redis.NewClient(opts), nil
		}
	}
	return nil, errBadURL
}

func tlsConfig(scheme, caFile string) (*tls.Config, error) {
	switch {
	case scheme != "rediss" && caFile != "":
		return nil, errors.New("--redis: ca_file needs rediss://")
	case scheme != "rediss":
		return nil, nil
	case caFile == "":
		return &tls.Config{}, nil
	}
	pem, err := os.ReadFile(caFile)
	if err != nil {
		return nil, fmt.Errorf("--redis: ca_file: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("--redis: ca_file: %s has no certificate", caFile)
	}
	return &tls.Config{RootCAs: roots}, nil
}
