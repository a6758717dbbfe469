package redisurl

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// The kinds of deployment, as they are written at the end of a scheme.
const single, cluster, sentinel = "", "+cluster", "+sentinel"

// target is a URL taken apart, as far as go-redis's parsers cannot read it. They know no list
// of hosts, refuse passwords that redis-cli takes, and quote their input in errors.
type target struct {
	scheme, kind string            // the scheme is redis, rediss or unix
	hosts        []string          // each host:port
	master, path string            // the path is a socket's, or holds the database
	own          map[string]string // the options that go-redis does not read, the login included
	options      url.Values        // the others
	query        string            // all options, as written
	wrap         func(Dialer) Dialer

	// configure sets these.
	db  int
	tls *tls.Config // nil for none
}

var (
	urlForm  = regexp.MustCompile(`(?is)^(?:unix|(redis|valkey)(s?)(\+cluster|\+sentinel)?)://(?:([^/?#]*)@)?([^/?]*)([^?]*)\??(.*)$`)
	hostForm = regexp.MustCompile(`^([\w.-]+|\[[[:xdigit:]:.]+\])(?::(\d+))?$`)

	// What may go without a scheme. A lone word may not: it could be a secret in
	// the wrong place, and would be printed and sent to the DNS.
	bareAddress = regexp.MustCompile(`^([\w.-]+|\[[\w:.]+\]):\d+([/,][^@]*)?$`)
	barePath    = regexp.MustCompile(`^\.{0,2}/[^/]|^[\w./-]+\.sock$`)

	// Hosts and options in any order, as StackExchange.Redis takes them. The group is a leading host:port.
	azureForm  = regexp.MustCompile(`(?i)^["']?(?:\w+://)?(?:([\w.-]+:\d{1,5})\s*[,;])?(?:[\w.:=\s-]*[,;])*\s*(?:password|ssl|abortConnect)\s*=`)
	azurePlain = regexp.MustCompile(`(?i)[,;]\s*ssl\s*=\s*false`)
)

func parse(rawURL string) (*target, error) {
	t := &target{own: map[string]string{}}
	err := t.read(strings.TrimSpace(rawURL))
	if err == nil {
		_, err = t.configure()
	}
	if err != nil {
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

// read fills t from text. Its errors quote none of text but a connection string's address.
func (t *target) read(text string) error {
	parts := urlForm.FindStringSubmatch(withScheme(text))
	if azure := azureForm.FindStringSubmatch(text); azure != nil && (parts == nil || !strings.Contains(text, "@")) { // a URL's password can look like one
		scheme := "rediss"
		if azurePlain.MatchString(text) {
			scheme = "redis"
		}
		return fmt.Errorf("this is an Azure connection string; write %s://:PASSWORD@%s, with any / in the password as %%2F", scheme, cmp.Or(azure[1], "HOST:PORT"))
	}
	if parts == nil {
		return errors.New("it must start with redis://, rediss://, valkey://, valkeys://, unix://, redis+cluster:// or redis+sentinel://, " +
			"or be host:port or a socket's path")
	}
	unix, login, hosts, path, query := parts[1] == "", parts[4], parts[5], parts[6], parts[7]
	t.scheme, t.kind = "redis"+strings.ToLower(parts[2]), strings.ToLower(parts[3])

	// A later @ means that a password was cut in two. Only a socket's path may hold one.
	if strings.Contains(hosts+path+query, "#") || strings.Contains(path+query, "@") && (!unix || login != "") {
		return errors.New("in a password or an option, write / ? # and @ as %2F %3F %23 and %40")
	}
	username, password, both := strings.Cut(login, ":")
	if !both {
		username, password = "", login // as redis-cli reads it
	}
	var bad [4]error
	t.own["username"], bad[0] = url.PathUnescape(username)
	t.own["password"], bad[1] = url.PathUnescape(password)
	t.path, bad[2] = url.PathUnescape(path)
	t.options, bad[3] = url.ParseQuery(strings.NewReplacer("+", "%2B", ";", "%3B").Replace(query))
	if cmp.Or(bad[:]...) != nil {
		return errors.New("write % as %25")
	}

	switch t.query = query; {
	case unix:
		if t.scheme = "unix"; hosts != "" || len(t.path) < 2 {
			return errors.New("want an absolute path, as in unix:///run/redis.sock")
		}
		return t.readOptions()
	case t.kind == sentinel:
		if t.master, t.path, _ = strings.Cut(strings.TrimPrefix(t.path, "/"), "/"); t.master == "" {
			return errors.New("the master's name is missing, as in redis+sentinel://host/mymaster")
		}
	}
	return cmp.Or(t.readHosts(hosts), t.readOptions())
}

func (t *target) readHosts(list string) error {
	defaultPort := "6379"
	if t.kind == sentinel {
		defaultPort = "26379"
	}
	for i, entry := range strings.Split(list, ",") {
		parts := hostForm.FindStringSubmatch(entry)
		if _, err := url.Parse("//" + entry); err != nil || parts == nil {
			return fmt.Errorf("host %d is missing or malformed; want host[:port], after the @ that ends a password", i+1)
		}
		port := cmp.Or(parts[2], defaultPort)
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return fmt.Errorf("the port of host %d is not a number from 1 to 65535", i+1)
		}
		t.hosts = append(t.hosts, parts[1]+":"+port)
	}
	if t.kind == single && len(t.hosts) > 1 {
		return errors.New("several hosts need redis+cluster:// or redis+sentinel://")
	}
	return nil
}

// readOptions takes this package's own options, and leaves the others for go-redis.
func (t *target) readOptions() error {
	for name, values := range t.options {
		switch name {
		case "read_only", "replica_only", "route_by_latency", "route_randomly":
			return fmt.Errorf("%s would read from replicas, which may still hold ended conversations", name)
		case "addr", "master_name":
			return fmt.Errorf("%s is not used; write redis+cluster://host,host or redis+sentinel://host,host/master", name)
		case "username", "password", "sentinel_username", "sentinel_password", "ca_file", "cert_file", "key_file":
			t.own[name] = values[len(values)-1]
			t.options.Del(name)
		}
	}
	switch {
	case t.kind == cluster && strings.Trim(t.path+strings.Join(t.options["db"], ""), "/0") != "":
		return errors.New("a Cluster has only database 0")
	case t.kind != sentinel && t.own["sentinel_username"]+t.own["sentinel_password"] != "":
		return errors.New("sentinel_username and sentinel_password need redis+sentinel://")
	case t.own["key_file"] != "" && t.own["cert_file"] == "":
		return errors.New("key_file needs cert_file")
	case t.scheme != "rediss" && t.own["ca_file"]+t.own["cert_file"] != "":
		return errors.New("ca_file or cert_file needs TLS: write rediss for redis")
	}
	return nil
}

// String returns the redacted URL.
func (t *target) String() string {
	u := url.URL{Scheme: t.scheme + t.kind, Host: strings.Join(t.hosts, ",")}
	if t.own["password"] != "" {
		u.User = url.UserPassword(t.own["username"], "xxxxx")
	} else if t.own["username"] != "" {
		u.User = url.UserPassword(t.own["username"], "")
	}
	if t.master != "" {
		u.Path = "/" + t.master
	}
	if t.scheme == "unix" {
		u.Path = t.path
	} else if t.db != 0 {
		u.Path += fmt.Sprintf("/%d", t.db)
	}
	return u.String()
}
