package redisurl_test

import (
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/devredis"
	"github.com/rollcall/rollcall/internal/cli/redisurl"
	"github.com/rollcall/rollcall/internal/rigs/redistest"
)

func TestRedactShowsWhatWasUnderstood(t *testing.T) {
	for in, want := range map[string]string{
		"redis://localhost":                                    "redis://localhost:6379",
		"REDIS://app:p%2Fw@localhost:1/2\n":                    "redis://app:xxxxx@localhost:1/2",
		"rediss://hunter2@[::1]/":                              "rediss://:xxxxx@[::1]:6379",
		"redis://:p@ss:w,d@localhost?db=3":                     "redis://:xxxxx@localhost:6379/3",
		"redis://localhost?password=hunter2":                   "redis://:xxxxx@localhost:6379",
		"valkey://localhost":                                   "redis://localhost:6379",
		"Valkeys://:hunter2@localhost/1":                       "rediss://:xxxxx@localhost:6379/1",
		"valkeys+cluster://a,b":                                "rediss+cluster://a:6379,b:6379",
		"valkey+sentinel://a/main":                             "redis+sentinel://a:26379/main",
		"localhost:6380":                                       "redis://localhost:6380",
		"[::1]:6380/2?password=hunter2":                        "redis://:xxxxx@[::1]:6380/2",
		"/run/100% #1@a.sock?db=1":                             "unix:///run/100%25%20%231@a.sock",
		"unix:///run/redis@1.sock":                             "unix:///run/redis@1.sock",
		"unix://:hunter2@/run/redis.sock?db=1":                 "unix://:xxxxx@/run/redis.sock",
		"rediss+cluster://a,b:7001,[::1]:7002":                 "rediss+cluster://a:6379,b:7001,[::1]:7002",
		"redis+sentinel://a,b/main/4?sentinel_password=hunter": "redis+sentinel://a:26379,b:26379/main/4",
	} {
		if got := redisurl.Redact(in); got != want {
			t.Errorf("Redact(%q) = %q, want %q", in, got, want)
		}
	}
}

func TestBadURLsNameTheCauseAndNoPassword(t *testing.T) {
	for in, cause := range map[string]string{
		"":                                       "must start with",
		"hunter2@localhost:6379":                 "must start with",
		"app:hunter2://localhost":                "must start with",
		"redis+hunter2://localhost":              "must start with",
		"hunter2":                                "host:port",
		"app:hunter2":                            "must start with",
		"hunter2:1/x@localhost":                  "must start with",
		"//:hunter2@localhost":                   "must start with",
		"a:1,b:2":                                "several hosts",
		"redis://:hunter2@localhost?pool_sise=5": `option "pool_sise" is not known for redis://; remove it`,
		"redis+cluster://a?db=0&max_conn_age=1s": `"max_conn_age" is not known for redis+cluster://`,
		"redis://localhost?password=hunter2&ssl=true":            `option "ssl" is not known; remove it, and write rediss://`,
		"redis://localhost?password=a&hunter2=b":                 "write & as %26",
		"redis+sentinel://a/m?sentinel_password=a&db=1&hunter2=": "write & as %26",
		"redis://localhost?hunter2":                              "name=value",
		"redis://localhost?skip_verify=true":                     "needs TLS",
		"rediss://localhost?key_file=hunter2":                    "needs cert_file",
		"rediss://localhost?cert_file=hunter2":                   "cert_file",
		"redis://":                                               "host 1 is missing",
		"redis://:hunter2":                                       "host 1 is missing",
		"redis://app:hunter2":                                    "port of host 1",
		"redis://localhost:65536":                                "port of host 1",
		"redis://app:12/hunter2@localhost":                       "%2F",
		"redis://hunter2:1?x@localhost":                          "%3F",
		"redis://:hunter2%zz@localhost":                          "%25",
		"redis://localhost/hunter2":                              "database",
		"redis://localhost/-1":                                   "database",
		"redis://a,b":                                            "several hosts",
		"redis://localhost?password=a&hunter2":                   "option 2: its name is not known",
		"redis://localhost?password=a#hunter2":                   "%23",
		"redis://localhost?pool_size=hunter2":                    "pool_size has a bad value",
		"redis://localhost?ca_file=x":                            "needs TLS",
		"rediss://localhost?ca_file=hunter2":                     "ca_file",
		"redis+cluster://a/1":                                    "only database 0",
		"redis+cluster://a?read_only=true":                       "replicas",
		"redis+sentinel://:hunter2@a":                            "master's name",
		"unix://hunter2/x":                                       "absolute path",

		"redis://localhost?max_idle_conns=99999999999": "out of range",
	} {
		_, err := redisurl.Open(in)
		if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error()+redisurl.Redact(in), "hunter2") {
			t.Errorf("Open(%q) = %v, Redact = %q; want %q and no password", in, err, redisurl.Redact(in), cause)
		}
	}
}

func FuzzPasswordIsNeverRepeated(f *testing.F) {
	for _, s := range []string{"", "/", "?", "#", "@", "%", ":", ",", "://", "@h/", "@h?x=", "\x1b["} {
		f.Add(s, s)
	}
	f.Fuzz(func(t *testing.T, before, after string) {
		for _, form := range []string{"redis://:*@localhost", "redis://*@localhost", "rediss+sentinel://u:*@a,b/m", "unix://:*@/s", "valkeys://:*@localhost"} {
			in := strings.Replace(form, "*", before+"hunter2"+after, 1)
			shown := redisurl.Redact(in)
			if form == "redis://*@localhost" && strings.Contains(before+after, ":") {
				continue // then part of it is a user name
			}
			client, err := redisurl.Open(in) // opens no connection
			if err != nil {
				shown += err.Error()
			} else {
				_ = client.Close()
			}
			if strings.Contains(shown, "hunter2") || strings.ContainsFunc(shown, unicode.IsControl) {
				t.Fatalf("%q is shown as %q", in, shown)
			}
		}
	})
}

func TestOptionsReachTheClient(t *testing.T) {
	client, err := redisurl.Open("rediss+cluster://app:p%40w@127.0.0.1:1,127.0.0.1:2?dial_timeout=3s")
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	o := client.(*redis.ClusterClient).Options()
	if !slices.Equal(o.Addrs, []string{"127.0.0.1:1", "127.0.0.1:2"}) || o.Username != "app" || o.Password != "p@w" ||
		o.DialTimeout != 3*time.Second || o.TLSConfig == nil || o.TLSConfig.InsecureSkipVerify {
		t.Errorf("options = %+v", o)
	}
}

// wantWorking writes keys of several slots and counts them on the masters.
func wantWorking(t *testing.T, rawURL string, d redistest.Deployment) {
	t.Helper()
	client, err := redisurl.Connect(t.Context(), rawURL)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	for _, key := range []string{"a", "b", "c"} {
		if err := client.Set(t.Context(), key, "v", 0).Err(); err != nil {
			t.Fatal(err)
		}
	}
	var stored int64
	for _, master := range d.Masters(t) {
		stored += master.Admin().DBSize(t.Context()).Val()
		master.Admin().FlushAll(t.Context())
	}
	if stored != 3 {
		t.Errorf("%d keys arrived, want 3", stored)
	}
}

func wantRefused(t *testing.T, rawURL, cause string) {
	t.Helper()
	_, err := redisurl.Connect(t.Context(), rawURL)
	if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("Connect = %v; want %q and no password", err, cause)
	}
}

func TestConnect(t *testing.T) {
	password := []string{"--requirepass", "hunter2 /?#@%+"}
	for name, test := range map[string]func(*testing.T){
		"embedded": func(t *testing.T) {
			s, err := devredis.Start(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			defer s.Close()
			client, err := redisurl.Connect(t.Context(), "redis://"+s.Options().Addr)
			if err != nil {
				t.Fatal(err)
			}
			_ = client.Close()
		},
		"single": func(t *testing.T) {
			s := redistest.Start(t, password...)
			wantWorking(t, s.URL(), s)
			wantWorking(t, strings.Replace(s.URL(), "redis:", "valkey:", 1), s)
			wantWorking(t, s.Addr()+"?password="+strings.ReplaceAll(url.QueryEscape(password[1]), "+", "%20"), s)
			wantRefused(t, "redis://:hunter2@"+s.Addr(), "WRONGPASS")
			wantRefused(t, "redis://"+s.Addr(), "NOAUTH")
			wantRefused(t, strings.Replace(s.URL(), "redis:", "redis+cluster:", 1), "cluster support disabled")
			s.Kill()
			wantRefused(t, s.URL(), s.Addr())
		},
		"server without AUTH": func(t *testing.T) {
			s := redistest.Start(t, "--rename-command", "AUTH", "", "--rename-command", "HELLO", "")
			wantRefused(t, "redis://:hunter2@"+s.Addr(), "unknown command")
		},
		"unix": func(t *testing.T) {
			dir, err := os.MkdirTemp("", "redis") // t.TempDir can be too long for a socket
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _ = os.RemoveAll(dir) })
			socket := filepath.Join(dir, "s")
			s := redistest.Start(t, "--unixsocket", socket)
			here, _ := os.Getwd()
			relative, _ := filepath.Rel(here, socket)
			for _, form := range []string{"unix://" + socket, socket, relative} {
				wantWorking(t, form, s)
			}
		},
		"TLS": func(t *testing.T) {
			s := redistest.StartTLS(t)
			wantWorking(t, s.URL()+"?ca_file="+url.PathEscape(s.CAFile()), s)
			wantWorking(t, "valkeys://"+s.Addr()+"?ca_file="+url.PathEscape(s.CAFile()), s)
			wantRefused(t, s.URL(), "certificate")
		},
		"cluster": func(t *testing.T) {
			c := redistest.StartCluster(t, redistest.ClusterConfig{Args: password})
			wantWorking(t, c.URL(), c)
			wantWorking(t, c.Nodes()[1].URL(), c)
			wantWorking(t, c.Nodes()[1].URL()+"?protocol=2", c)
		},
		"sentinel": func(t *testing.T) {
			s := redistest.StartSentinel(t, redistest.SentinelConfig{Args: password})
			sentinel := s.Sentinels()[0]
			wantWorking(t, s.URL(), s)
			wantRefused(t, sentinel.URL(), "redis+sentinel://"+sentinel.Addr()+"/NAME")
			wantRefused(t, s.URL()+"-typo", "no sentinel knows")
			if err := sentinel.Admin().Do(t.Context(), "ACL", "SETUSER", "default", "resetpass", ">hunter2+b").Err(); err != nil {
				t.Fatal(err)
			}
			wantWorking(t, s.URL()+"?sentinel_password=hunter2+b", s)
			wantRefused(t, s.URL(), "NOAUTH")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t)
		})
	}
}
