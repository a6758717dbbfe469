package redisurl

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"time"

	"github.com/redis/go-redis/v9"
)

// configure has go-redis read the database and the options, and returns a function that makes the client.
func (t *target) configure() (newClient func() redis.UniversalClient, err error) {
	if t.kind == cluster {
		t.options.Del("db") // it is 0, and ParseClusterURL does not know the option
	}
	u := url.URL{Scheme: t.scheme, Path: t.path, RawQuery: t.options.Encode()}
	if t.scheme != "unix" {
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
		o.MasterName, o.Username, o.Password, o.ContextTimeoutEnabled = t.master, username, password, true
		t.db, t.tls, o.Dialer = o.DB, o.TLSConfig, t.dialer(o.TLSConfig, o.DialTimeout)
		return func() redis.UniversalClient { return redis.NewFailoverClient(o) }, nil
	default:
		o, err := redis.ParseURL(u.String())
		if err != nil {
			return nil, t.refused(err)
		}
		o.Username, o.Password, o.ContextTimeoutEnabled = username, password, true
		t.db, t.tls, o.Dialer = o.DB, o.TLSConfig, t.dialer(o.TLSConfig, o.DialTimeout)
		return func() redis.UniversalClient { return redis.NewClient(o) }, nil
	}
}

var (
	// These match the part of go-redis's errors that quotes no value.
	badValue       = regexp.MustCompile(`^redis: (invalid \w+ (number|duration|boolean|path))`)
	unknownOptions = regexp.MustCompile(`^redis: (unexpected option: [\w., -]+)$`)
	// An unknown name may be a secret if it is beside a password, or has no value.
	mayBeSecret = regexp.MustCompile(`(?i)pass|(^|&)[^=&]+(&|$)`)
)

// refused explains the error of a go-redis parser.
func (t *target) refused(err error) error {
	if cause := badValue.FindStringSubmatch(err.Error()); cause != nil {
		return fmt.Errorf("%s, not shown as it may hold a password; write it as in redis://host/2?pool_size=20&dial_timeout=3s&pool_fifo=true", cause[1])
	}
	if cause := unknownOptions.FindStringSubmatch(err.Error()); cause != nil && !mayBeSecret.MatchString(t.query) {
		return fmt.Errorf("%s; %s%s:// takes go-redis's options, such as dial_timeout=3s, and TLS is rediss:// with ca_file, cert_file and key_file", cause[1], t.scheme, t.kind)
	}
	return errors.New("an option is unknown, and is not shown as it may be part of a password; options are name=value, and in a password, write & as %26")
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
