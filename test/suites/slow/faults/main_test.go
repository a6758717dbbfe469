//go:build unix

package faults

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9/logging"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

var (
	long   = flag.Duration("long", 0, "how long each test under load repeats its fault; by default, once")
	caches = flag.String("cache", "some", "which instances of a load have a near cache: all, some or none")
	groups = flag.Uint("groups", 0, "groups of listeners under load, up to 3; by default, as each test says")
	seed   = flag.Uint64("seed", 1, "seed of the load; 0 picks one")
)

const aloneVariable = "ROLLCALL_FAULTS_ALONE"

func TestMain(m *testing.M) {
	logging.Disable() // go-redis reports every failed dial
	if settings := os.Getenv(listenerVariable); settings != "" {
		if err := listenerMain(settings); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	if addrs := os.Getenv(holderVariable); addrs != "" {
		holderMain(addrs)
		return
	}
	testenv.Overlap(4)
	flag.Parse()
	if *seed == 0 {
		*seed = rand.Uint64()
	}
	os.Exit(m.Run())
}

// repeat runs round once or, with -long, until that time is up.
func repeat(t *testing.T, round func()) {
	t.Helper()
	rounds := 0
	for end := time.Now().Add(*long); rounds == 0 || time.Now().Before(end) && !t.Failed(); rounds++ {
		round()
	}
	t.Logf("rounds: %d", rounds)
}

// alone runs test in a process of its own, where it can count goroutines.
func alone(t *testing.T, test func()) {
	t.Helper()
	testenv.Program(t, "redis-server")
	if os.Getenv(aloneVariable) != "" {
		test()
		return
	}
	t.Parallel()
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	cmd := exec.Command(os.Args[0], "-test.v", "-test.timeout=3m", "-test.run="+pattern)
	cmd.Env = append(os.Environ(), aloneVariable+"=1")
	p := testenv.Start(t, cmd)
	if err := p.Wait(); err != nil || !strings.Contains(p.Output(), "--- PASS: "+t.Name()) {
		t.Fatalf("%v\n%s", err, p.Output())
	}
	t.Log(p.Output())
}
