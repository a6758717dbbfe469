package redisurl

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
)

var (
	errUnknownOption = errors.New("its name is not known")
	optionName       = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_.-]{0,39}$`)

	// foreignOptions has the mend for the options of other clients' URLs.
	foreignOptions = map[string]string{
		"ssl": mendScheme, "tls": mendScheme,
		"ssl_ca_certs": "write ca_file", "ssl_cert_reqs": "remove it, and give ca_file for a private certificate", "cacert": "write ca_file",
		"ssl_certfile": "write cert_file", "ssl_keyfile": "write key_file",
		"timeout": mendTimeout, "socket_timeout": mendTimeout, "socket_connect_timeout": mendTimeout,
		"database": "write db", "user": "write username",
	}
)

const (
	mendScheme  = "remove it, and write rediss:// for TLS"
	mendTimeout = "write dial_timeout or read_timeout"
)

func (t *target) readOptions(query string) error {
	afterPassword := false
	for i, pair := range strings.FieldsFunc(query, func(r rune) bool { return r == '&' }) {
		name, value, hasValue := strings.Cut(pair, "=")
		value, err := url.PathUnescape(value) // a + in a password is a +
		if err != nil {
			return fmt.Errorf("in option %d, write %% as %%25", i+1)
		}
		switch err := t.readOption(name, value); {
		case err == nil:
		case !errors.Is(err, errUnknownOption):
			return fmt.Errorf("option %d: %w", i+1, err)
		case foreignOptions[name] != "":
			return fmt.Errorf("option %q is not known; %s", name, foreignOptions[name])
		case afterPassword:
			return fmt.Errorf("option %d: %w, and is not shown, as it may be the end of a password; there, write & as %%26", i+1, err)
		case !hasValue || !optionName.MatchString(name):
			return fmt.Errorf("option %d: %w; write options as name=value, with & between them", i+1, err)
		default:
			return fmt.Errorf("option %q is not known for %s%s://; remove it, or spell it as go-redis does, as in dial_timeout=3s", name, t.baseScheme(), t.kind)
		}
		afterPassword = afterPassword || name == "password" || name == "sentinel_password"
	}
	if t.keyFile != "" && t.certFile == "" {
		return errors.New("key_file needs cert_file")
	}
	return nil
}

func (t *target) readOption(name, value string) error {
	if !t.tls && slices.Contains([]string{"ca_file", "cert_file", "key_file", "skip_verify"}, name) {
		return fmt.Errorf("%s needs TLS: write rediss for redis", name)
	}
	switch name {
	case "db":
		return t.readDB(value)
	case "username":
		t.username = value
	case "password":
		t.password = value
	case "sentinel_username", "sentinel_password":
		if t.kind != sentinel {
			return fmt.Errorf("%s needs redis+sentinel://", name)
		}
		if name == "sentinel_username" {
			t.sentinelUsername = value
		} else {
			t.sentinelPassword = value
		}
	case "ca_file":
		t.caFile = value
	case "cert_file":
		t.certFile = value
	case "key_file":
		t.keyFile = value
	case "read_only", "replica_only", "route_by_latency", "route_randomly":
		return fmt.Errorf("%s would read from replicas, which may still hold ended conversations", name)
	case "addr", "master_name":
		return fmt.Errorf("%s is not used; write redis+cluster://host,host or redis+sentinel://host,host/master", name)
	default:
		if _, _, err := t.clientOptions(url.Values{name: {value}}); err != nil {
			if strings.Contains(err.Error(), "unexpected option") {
				return errUnknownOption
			}
			return fmt.Errorf("%s has a bad value; want a number, a duration such as 3s, or true or false, as the option takes", name)
		}
		t.options.Set(name, value)
	}
	return nil
}

// clientOptions has go-redis read options from a URL that holds no secret. It
// returns the client's TLS settings, if any, and a function that makes it.
func (t *target) clientOptions(options url.Values) (*tls.Config, func() redis.UniversalClient, error) {
	u := url.URL{Scheme: t.baseScheme(), Path: t.socket, RawQuery: options.Encode()}
	if t.socket == "" {
		u.Host = t.hosts[0] // the name that certificates are checked against
	}
	switch t.kind {
	case cluster:
		o, err := redis.ParseClusterURL(u.String())
		if err != nil {
			return nil, nil, err
		}
		o.Addrs, o.Username, o.Password, o.ContextTimeoutEnabled = t.hosts, t.username, t.password, true
		o.Dialer = t.dialer(o.TLSConfig, o.DialTimeout)
		return o.TLSConfig, func() redis.UniversalClient { return redis.NewClusterClient(o) }, nil
	case sentinel:
		o, err := redis.ParseFailoverURL(u.String())
		if err != nil {
			return nil, nil, err
		}
		o.SentinelAddrs, o.SentinelUsername, o.SentinelPassword = t.hosts, t.sentinelUsername, t.sentinelPassword
		o.MasterName, o.DB, o.Username, o.Password, o.ContextTimeoutEnabled = t.master, t.db, t.username, t.password, true
		o.Dialer = t.dialer(o.TLSConfig, o.DialTimeout)
		return o.TLSConfig, func() redis.UniversalClient { return redis.NewFailoverClient(o) }, nil
	default:
		o, err := redis.ParseURL(u.String())
		if err != nil {
			return nil, nil, err
		}
		o.DB, o.Username, o.Password, o.ContextTimeoutEnabled = t.db, t.username, t.password, true
		o.Dialer = t.dialer(o.TLSConfig, o.DialTimeout)
		return o.TLSConfig, func() redis.UniversalClient { return redis.NewClient(o) }, nil
	}
}

// dialer returns nil for go-redis's own.
func (t *target) dialer(config *tls.Config, timeout time.Duration) netsim.Dialer {
	if t.network == nil {
		return nil
	}
	return t.network.Over(redis.NewDialer(&redis.Options{TLSConfig: config, DialTimeout: cmp.Or(timeout, 5*time.Second)}))
}

func (t *target) open() (client redis.UniversalClient, err error) {
	tlsConfig, newClient, err := t.clientOptions(t.options)
	if err != nil {
		return nil, fmt.Errorf("the options do not suit %s", t)
	}
	if err := t.loadCertificates(tlsConfig); err != nil {
		return nil, err
	}
	t.tlsConfig = tlsConfig
	defer func() {
		// go-redis panics on some numbers that its parsers accept.
		if recover() != nil {
			err = fmt.Errorf("an option of %s is out of range", t)
		}
	}()
	return newClient(), nil
}
