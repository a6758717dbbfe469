package redisurl

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
)

// kind is a kind of deployment, as it is written after "redis" in a scheme.
type kind string

const (
	single   kind = ""
	cluster  kind = "+cluster"
	sentinel kind = "+sentinel"
)

// target is a parsed URL.
type target struct {
	kind               kind
	tls                bool
	username, password string
	hosts              []string // each host:port
	socket             string
	master             string
	db                 int

	caFile, certFile, keyFile          string
	sentinelUsername, sentinelPassword string
	options                            url.Values // those left for go-redis

	network   *netsim.Network // nil to connect directly
	tlsConfig *tls.Config     // set by open; nil for none
}

var (
	hostName = regexp.MustCompile(`^[A-Za-z0-9_.-]+$`)

	// What may go without a scheme. A lone word may not: it could be a secret in
	// the wrong place, and would be printed and sent to the DNS.
	bareAddress = regexp.MustCompile(`^([\w.-]+|\[[\w:.]+\]):\d+([/,][^@]*)?$`)
	barePath    = regexp.MustCompile(`^\.{0,2}/[^/]|^[\w./-]+\.sock$`)
)

// parse splits the URL itself, because net/url knows no list of hosts and
// quotes its input in errors. No error here quotes any of it.
func parse(rawURL string) (*target, error) {
	t := &target{options: url.Values{}}
	if err := t.read(withScheme(strings.TrimSpace(rawURL))); err != nil {
		return nil, fmt.Errorf("invalid Redis URL: %w", err)
	}
	return t, nil
}

// withScheme makes a URL of host:port or of a socket's path.
func withScheme(text string) string {
	where, _, _ := strings.Cut(text, "?")
	switch {
	case strings.Contains(where, "://"):
	case bareAddress.MatchString(where):
		return "redis://" + text
	case barePath.MatchString(where):
		if path, err := filepath.Abs(where); err == nil {
			return "unix://" + (&url.URL{Path: path}).EscapedPath() + text[len(where):]
		}
	}
	return text
}

func (t *target) read(rawURL string) error {
	scheme, rest, found := strings.Cut(rawURL, "://")
	scheme = strings.ToLower(scheme)
	unix := scheme == "unix"
	suffix, isRedis := strings.CutPrefix(scheme, "redis")
	if !isRedis {
		suffix, isRedis = strings.CutPrefix(scheme, "valkey")
	}
	suffix, t.tls = strings.CutPrefix(suffix, "s")
	if isRedis {
		t.kind = kind(suffix)
	}
	if !found || !isRedis && !unix || t.kind != single && t.kind != cluster && t.kind != sentinel {
		return errors.New("it must start with redis://, rediss://, valkey://, valkeys://, unix://, redis+cluster:// or redis+sentinel://, " +
			"or be host:port or a socket's path")
	}

	// A socket's path may hold an @. Anywhere else, one that comes after a
	// delimiter means that a password has been cut in two.
	if at := strings.LastIndex(rest, "@"); at >= 0 && (!unix || rest[0] != '/') {
		if strings.ContainsAny(rest[:at], "/?#") {
			return errors.New("in a password or an option, write / ? # and @ as %2F %3F %23 and %40")
		}
		if err := t.readUser(rest[:at]); err != nil {
			return err
		}
		rest = rest[at+1:]
	}
	if strings.Contains(rest, "#") {
		return errors.New("write # as %23")
	}
	rest, query, _ := strings.Cut(rest, "?")
	hosts, path, _ := strings.Cut(rest, "/")
	path, err := url.PathUnescape(path)
	switch {
	case err != nil:
		return errors.New("in the path, write % as %25")
	case unix && (hosts != "" || path == ""):
		return errors.New("want an absolute path, as in unix:///run/redis.sock")
	case unix:
		t.socket = "/" + path
	default:
		if err := cmp.Or(t.readHosts(hosts), t.readPath(path)); err != nil {
			return err
		}
	}
	if err := t.readOptions(query); err != nil {
		return err
	}
	if t.kind == cluster && t.db != 0 {
		return errors.New("a Cluster has only database 0")
	}
	return nil
}

func (t *target) readUser(userinfo string) error {
	username, password, both := strings.Cut(userinfo, ":")
	if !both {
		username, password = "", userinfo // as redis-cli reads it
	}
	var errUser, errPassword error
	t.username, errUser = url.PathUnescape(username)
	t.password, errPassword = url.PathUnescape(password)
	if errUser != nil || errPassword != nil {
		return errors.New("in a user name or password, write % as %25")
	}
	return nil
}

func (t *target) readHosts(list string) error {
	defaultPort := "6379"
	if t.kind == sentinel {
		defaultPort = "26379"
	}
	for i, entry := range strings.Split(list, ",") {
		if !strings.Contains(entry, ":") || strings.HasSuffix(entry, "]") {
			entry += ":" + defaultPort
		}
		host, port, err := net.SplitHostPort(entry)
		if ip, notIP := netip.ParseAddr(host); err != nil || !hostName.MatchString(host) && (notIP != nil || ip.Zone() != "") {
			return fmt.Errorf("host %d is missing or malformed; want host[:port], after the @ that ends a password", i+1)
		}
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return fmt.Errorf("the port of host %d is not a number from 1 to 65535", i+1)
		}
		t.hosts = append(t.hosts, net.JoinHostPort(host, port))
	}
	if t.kind == single && len(t.hosts) > 1 {
		return errors.New("several hosts need redis+cluster:// or redis+sentinel://")
	}
	return nil
}

func (t *target) readPath(path string) error {
	path = strings.TrimSuffix(path, "/")
	if t.kind == sentinel {
		if t.master, path, _ = strings.Cut(path, "/"); t.master == "" {
			return errors.New("the master's name is missing, as in redis+sentinel://host/mymaster")
		}
	}
	if path == "" {
		return nil
	}
	return t.readDB(path)
}

func (t *target) readDB(number string) error {
	db, err := strconv.ParseUint(number, 10, 31)
	if err != nil {
		return errors.New("the database is not a number from 0 up")
	}
	t.db = int(db)
	return nil
}

func (t *target) baseScheme() string {
	switch {
	case t.socket != "":
		return "unix"
	case t.tls:
		return "rediss"
	default:
		return "redis"
	}
}
