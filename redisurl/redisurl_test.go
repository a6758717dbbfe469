package redisurl_test

import (
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/devredis"
	"github.com/rollcall/rollcall/redisurl"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

// wantWorking writes keys of several slots and counts them on the masters.
func wantWorking(t *testing.T, rawURL string, d redistest.Deployment) {
	t.Helper()
	client, err := redisurl.Connect(t.Context(), rawURL)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	_, wantCluster := d.(*redistest.Cluster)
	if _, isCluster := client.(*redis.ClusterClient); isCluster != wantCluster {
		t.Errorf("the client is a %T", client)
	}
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
			wantWorking(t, c.Nodes()[1].URL()+"?protocol=2&db=0", c)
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
