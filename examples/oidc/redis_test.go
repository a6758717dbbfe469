package main

import (
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/rigs/redistest"
)

func TestTheRedisFlagReachesEveryKindOfDeployment(t *testing.T) {
	t.Parallel()
	cluster, tls := redistest.StartCluster(t, redistest.ClusterConfig{}), redistest.StartTLS(t)
	for address, wantCluster := range map[string]bool{
		tls.URL() + "?ca_file=" + tls.CAFile():                       false,
		redistest.StartSentinel(t, redistest.SentinelConfig{}).URL(): false,
		cluster.URL():            true,
		cluster.Nodes()[0].URL(): true,
	} {
		client, err := connect(t.Context(), address)
		if err != nil {
			t.Fatalf("%s: %v", address, err)
		}
		err = client.Set(t.Context(), "key", "value", 0).Err()
		if _, isCluster := client.(*redis.ClusterClient); err != nil || isCluster != wantCluster {
			t.Errorf("%s gives a %T: %v", address, client, err)
		}
		client.Close()
	}
}

func TestABadRedisURLIsNotQuoted(t *testing.T) {
	for _, address := range []string{"redis://:hunter2%zz@localhost", "redis://:1/hunter2@localhost", "http://:hunter2@localhost", "redis://localhost?hunter2=1"} {
		if _, err := open(address); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", address, err)
		}
	}
}
