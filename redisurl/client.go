package redisurl

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/redis/go-redis/v9"
)

// configure has go-redis read the options, and returns a function that makes the client.
func (t *target) configure() (newClient func() redis.UniversalClient, err error) {
	u := url.URL{Scheme: t.scheme, Path: t.socket, RawQuery: t.options.Encode()}
	if t.socket == "" {
		u.Host = t.hosts[0] // the name that certificates are checked against
	}
	username, password := t.own["username"], t.own["password"]
	switch t.kind {
	case cluster:
		o, err := redis.ParseClusterURL(u.String())
		if err != nil {
			return nil, t.refused(err)
		}
		o.Addrs, o.Username, o.Password, o.ContextTimeoutEnabled = t.hosts, username, password, true
		t.tls, o.Dialer = o.TLSConfig, t.dialer(o.TLSConfig, o.DialTimeout)
		return func() redis.UniversalClient { return redis.NewClusterClient(o) }, nil
	case sentinel:
		o, err := redis.ParseFailoverURL(u.String())
		if err != nil {
			return nil, t.refused(err)
		}
		o.SentinelAddrs, o.SentinelUsername, o.SentinelPassword = t.hosts, t.own["sentinel_username"], t.own["sentinel_password"]
		o.MasterName, o.DB, o.Username, o.Password, o.ContextTimeoutEnabled = t.master, t.db, username, password, true
		t.tls, o.Dialer = o.TLSConfig, t.dialer(o.TLSConfig, o.DialTimeout)
		return func() redis.UniversalClient { return redis.NewFailoverClient(o) }, nil
	default:
		o, err := redis.ParseURL(u.String())
		if err != nil {
			return nil, t.refused(err)
		}
		o.DB, o.Username, o.Password, o.ContextTimeoutEnabled = t.db, username, password, true
		t.tls, o.Dialer = o.TLSConfig, t.dialer(o.TLSConfig, o.DialTimeout)
		return func() redis.UniversalClient { return redis.NewClient(o) }, nil
	}
}

// refused explains the error of a go-redis parser.
func (t *target) refused(err error) error {
	if t.secretInQuery {
		return errors.New("an option is unknown or has a bad value, and is not shown, as it may be the end of a password; there, write & as %26")
	}
	return fmt.Errorf("%w; %s%s:// takes go-redis's options, such as dial_timeout=3s, and TLS is rediss:// with ca_file, cert_file and key_file", err, t.scheme, t.kind)
}

// dialer returns nil for go-redis's own.
func (t *target) dialer(config *tls.Config, timeout time.Duration) Dialer {
	if t.wrap == nil {
		return nil
	}
	return t.wrap(redis.NewDialer(&redis.Options{TLSConfig: config, DialTimeout: cmp.Or(timeout, 5*time.Second)}))
}

func (t *target) open() (client redis.UniversalClient, err error) {
	newClient, err := t.configure()
	if err == nil {
		err = t.loadCertificates()
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", t, err)
	}
	defer func() {
		// go-redis panics on some numbers that its parsers accept.
		if recover() != nil {
			err = fmt.Errorf("an option of %s is out of range", t)
		}
	}()
	return newClient(), nil
}
