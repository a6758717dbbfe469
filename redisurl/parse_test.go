package redisurl_test

import (
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/redisurl"
)

func TestRedactShowsWhatWasUnderstood(t *testing.T) {
	for in, want := range map[string]string{
		"redis://localhost":                                    "redis://localhost:6379",
		"REDIS://app:p%2Fw@localhost:1/2\n":                    "redis://app:xxxxx@localhost:1/2",
		"rediss://hunter2@[::1]/":                              "rediss://:xxxxx@[::1]:6379",
		"redis://:p@ss:w,d@localhost?db=3":                     "redis://:xxxxx@localhost:6379/3",
		"redis://app:1,ssl=hunter2@localhost":                  "redis://app:xxxxx@localhost:6379",
		"redis://localhost?password=hunter2":                   "redis://:xxxxx@localhost:6379",
		"valkey://localhost":                                   "redis://localhost:6379",
		"Valkeys://:hunter2@localhost/1":                       "rediss://:xxxxx@localhost:6379/1",
		"valkeys+cluster://a,b":                                "rediss+cluster://a:6379,b:6379",
		"valkey+sentinel://a/main":                             "redis+sentinel://a:26379/main",
		"redis://localhost/1?db=":                              "redis://localhost:6379/1",
		"redis+sentinel://a/main/1?db=2":                       "redis+sentinel://a:26379/main/2",
		"redis+cluster://a/0?db=0":                             "redis+cluster://a:6379",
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
		"redis://:hunter2@localhost?pool_sise=5": "unexpected option: pool_sise",
		"redis+cluster://a?db=0&max_conn_age=1s": "unexpected option: max_conn_age; redis+cluster://",
		"redis://:hunter2@localhost?ssl=true":    "TLS is rediss://",
		"redis://localhost?password=a&hunter2=b": "write & as %26",
		"redis+sentinel://a/m?sentinel_password=a&db=1&hunter2=":    "write & as %26",
		"redis://localhost?db=1;password=hunter2":                   "database",
		"redis://localhost?pool_size=1?password=hunter2":            "not shown",
		"redis://localhost?sentinel_password=hunter2":               "need redis+sentinel://",
		"redis+cluster://a?addr=b:1":                                "redis+cluster://host,host",
		"shop.example.test:6380,password=a/hunter2=,ssl=True":       "Azure connection string; write rediss://:PASSWORD@shop.example.test:6380,",
		`"shop.example.test:6380, Password = a@hunter2, ssl=True"`:  "rediss://:PASSWORD@shop.example.test:6380,",
		"a:6379,b:6379,user=app,password=hunter2,ssl=False":         "write redis://:PASSWORD@a:6379,",
		"shop.example.test:6380;password=hunter2":                   "Azure connection string",
		"password=hunter2,shop.example.test:6380":                   "rediss://:PASSWORD@HOST:PORT",
		"rediss://shop.example.test:6380,ssl=True,password=hunter2": "Azure connection string",
		"redis://localhost?skip_verify=true":                        "TLS is rediss://",
		"rediss://localhost?key_file=hunter2":                       "needs cert_file",
		"rediss://localhost?cert_file=hunter2":                      "cert_file",
		"redis://":                                                  "host 1 is missing",
		"redis://:hunter2":                                          "host 1 is missing",
		"redis://app:hunter2":                                       "host 1 is missing or malformed",
		"redis://localhost:65536":                                   "port of host 1",
		"redis://app:12/hunter2@localhost":                          "%2F",
		"redis://hunter2:1?x@localhost":                             "%3F",
		"redis://:hunter2%zz@localhost":                             "%25",
		"redis://localhost/hunter2":                                 "database",
		"redis://localhost/-1":                                      "database",
		"redis://a,b":                                               "several hosts",
		"redis://localhost?password=a&hunter2":                      "not shown",
		"redis://localhost?password=a#hunter2":                      "%23",
		"redis://localhost?pool_size=many":                          "invalid pool_size",
		"redis://localhost?ca_file=x":                               "needs TLS",
		"rediss://localhost?ca_file=hunter2":                        "ca_file",
		"redis+cluster://a/1":                                       "only database 0",
		"redis+cluster://a?read_only=true":                          "replicas",
		"redis+sentinel://:hunter2@a":                               "master's name",
		"unix://hunter2/x":                                          "absolute path",

		"redis://localhost?hunter2":                     "options are name=value",
		"redis://localhost?dial_timeout=3s,pwd=hunter2": "invalid dial_timeout duration",
		"redis://localhost?pool_size=5 -a hunter2":      "invalid pool_size number",
		"redis://localhost?pool_fifo=hunter2":           "invalid pool_fifo boolean",
		"redis://localhost?auth:hunter2=":               "not shown",
		"redis://localhost/1/hunter2":                   "invalid URL path",
		"redis+sentinel://a/main/hunter2":               "invalid database number",
		"redis+cluster://a?db=10":                       "only database 0",
		"redis+cluster://a,[abc]":                       "host 2 is missing or malformed",
		"redis://localhost?max_idle_conns=99999999999":  "out of range",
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
	client, err := redisurl.Open("rediss+cluster://app:p%40w [+]^@127.0.0.1:1,127.0.0.1:2?dial_timeout=3s")
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	o := client.(*redis.ClusterClient).Options()
	if !slices.Equal(o.Addrs, []string{"127.0.0.1:1", "127.0.0.1:2"}) || o.Username != "app" || o.Password != "p@w [+]^" ||
		o.DialTimeout != 3*time.Second || o.TLSConfig == nil || o.TLSConfig.InsecureSkipVerify {
		t.Errorf("options = %+v", o)
	}
}

func TestTheDatabaseReachesTheClient(t *testing.T) {
	for _, in := range []string{"redis://127.0.0.1:1/3", "127.0.0.1:1?db=3", "unix://" + t.TempDir() + "/none?db=3", "redis+sentinel://127.0.0.1:1/main/3"} {
		client, err := redisurl.Open(in) // opens no connection
		if err != nil {
			t.Fatal(err)
		}
		if db := client.(*redis.Client).Options().DB; db != 3 {
			t.Errorf("%s gives database %d, want 3", in, db)
		}
		_ = client.Close()
	}
}
