package netsim_test

import (
	"errors"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func through(t testing.TB, server *redistest.Server, n *netsim.Network) redis.UniversalClient {
	opts := server.Options()
	opts.Dialer = n.Dial
	client := redistest.NewClient(t, opts)
	if err := client.Ping(t.Context()).Err(); err != nil {
		t.Fatal(err)
	}
	return client
}

func TestNoReplyComesBeforeItsRoundTrip(t *testing.T) {
	const rtt = 20 * time.Millisecond
	client := through(t, redistest.Start(t), &netsim.Network{RTT: rtt})
	start := time.Now()
	if got, err := client.Echo(t.Context(), "hello").Result(); got != "hello" || time.Since(start) < rtt {
		t.Errorf("got %q, %v after %v", got, err, time.Since(start))
	}
}

func TestConnectionsShareTheBandwidthOfEachDirection(t *testing.T) {
	const size, callers = 500_000, 4
	// Each way takes 200 ms, less the last chunk of a write.
	client, value := through(t, redistest.Start(t), &netsim.Network{BitsPerSecond: 80e6}), strings.Repeat("0123456789", size/10)
	for _, call := range []func() bool{
		func() bool { return client.Set(t.Context(), "key", value, 0).Err() == nil },
		func() bool { return client.Get(t.Context(), "key").Val() == value },
	} {
		start := time.Now()
		var wg sync.WaitGroup
		for range callers {
			wg.Go(func() {
				if !call() {
					t.Error("the value did not pass whole")
				}
			})
		}
		wg.Wait()
		if took := time.Since(start); took < 195*time.Millisecond {
			t.Errorf("2 MB passed in %v", took)
		}
	}
}

func TestAReadKeepsItsDeadline(t *testing.T) {
	conn, err := (&netsim.Network{RTT: time.Hour}).Dial(t.Context(), "tcp", redistest.Start(t).Addr())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, err = conn.Write([]byte("PING\r\n"))
	if err = errors.Join(err, conn.SetDeadline(time.Now().Add(50*time.Millisecond))); err != nil {
		t.Fatal(err)
	}
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

// BenchmarkOneMillisecond shows how much an RTT of 1 ms really adds to a PING.
func BenchmarkOneMillisecond(b *testing.B) {
	server := redistest.Start(b)
	clients := [2]redis.UniversalClient{server.NewClient(b), through(b, server, &netsim.Network{RTT: time.Millisecond})}
	var times [2][]time.Duration
	for b.Loop() {
		for i, client := range clients {
			start := time.Now()
			if err := client.Ping(b.Context()).Err(); err != nil {
				b.Fatal(err)
			}
			times[i] = append(times[i], time.Since(start))
		}
	}
	b.ReportMetric((measure.Quantile(times[1], 0.5)-measure.Quantile(times[0], 0.5)).Seconds()*1000, "ms-added")
}
