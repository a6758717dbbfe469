// Benchmarks measures Rollcall beside alexedwards/scs with goredisstore and beside
// golang-jwt, through HTTP middleware, on a redis-server that it starts itself.
// docs/performance.md describes the method.
//
// It is a module of its own, so that Rollcall does not depend on those.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime/pprof"
	"time"
)

type options struct {
	sessions, rounds int
	duration, rtt    time.Duration
	only             string
	cache            bool
	addr             string // of Redis
	db               int
}

func main() {
	var o options
	flag.IntVar(&o.sessions, "sessions", 20_000, "sessions, each of another user")
	flag.IntVar(&o.rounds, "rounds", 7, "alternating runs of each library, of which the median ratio counts")
	flag.DurationVar(&o.duration, "duration", 1500*time.Millisecond, "length of one run")
	flag.DurationVar(&o.rtt, "rtt", 0, "round-trip time to add for both libraries, such as 1ms")
	flag.StringVar(&o.only, "only", "", "run only the measures whose names contain this `text`")
	flag.BoolVar(&o.cache, "cache", false, "measure the near cache")
	chart := flag.String("chart", "", "draw the ratios into this SVG `file`")
	profile := flag.String("cpuprofile", "", "write a CPU profile to this `file`")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := run(ctx, o, *chart, *profile); err != nil {
		fmt.Fprintln(os.Stderr, "benchmarks:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options, chart, profile string) error {
	if o.sessions < 1 || o.rounds < 1 || o.duration <= 0 {
		return fmt.Errorf("-sessions, -rounds and -duration must be positive")
	}
	if o.rtt < 0 {
		return fmt.Errorf("-rtt must not be negative")
	}
	addr, stop, err := startRedis(ctx)
	if err != nil {
		return err
	}
	defer stop()
	if profile != "" {
		f, err := os.Create(profile)
		if err != nil {
			return err
		}
		defer f.Close()
		if err := pprof.StartCPUProfile(f); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}

	tab := scsTable
	if o.addr = addr; o.cache {
		tab = cacheTable
	}
	rows, err := tab.compare(ctx, o, os.Stderr)
	if err != nil {
		return err
	}
	if err := tab.print(os.Stdout, rows); err != nil || chart == "" {
		return err
	}
	return os.WriteFile(chart, tab.chart(rows), 0o644)
}
