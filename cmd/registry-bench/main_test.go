package main

import (
	"bytes"
	"context"
	"encoding/json"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestMain(m *testing.M) {
	testenv.Overlap(3)
	opTimeout, manyListeners = testenv.Patience, 5
	m.Run()
}

var short = []string{"--users", "30", "--callers", "4", "--duration", "500ms", "--idle", "1s"}

func runJSON(t *testing.T, args ...string) report {
	t.Helper()
	var out bytes.Buffer
	var progress testenv.Log
	if code := run(t.Context(), append(args, "--json"), &out, &progress); code != 0 {
		t.Fatalf("exit code %d\n%s%s", code, &progress, &out)
	}
	var rep report
	if err := json.Unmarshal(out.Bytes(), &rep); err != nil {
		t.Fatalf("%v in %s", err, &out)
	}
	if l := rep.Logouts; l.Expected < 30 || l.Missed != 0 || l.Duplicated != 0 || rep.WrongAnswers != 0 {
		t.Errorf("got %s", &out)
	}
	return rep
}

// onlyForeignKey stores a key that is not the bench's, and returns a check that
// nothing else is there.
func onlyForeignKey(t *testing.T, d redistest.Deployment) func() {
	if err := d.NewClient(t).Set(t.Context(), "somebody-else", "1", 0).Err(); err != nil {
		t.Fatal(err)
	}
	return func() {
		var keys []string
		for _, m := range d.Masters(t) {
			keys = append(keys, m.Admin().Keys(t.Context(), "*").Val()...)
		}
		if len(keys) != 1 || keys[0] != "somebody-else" {
			t.Errorf("keys left: %q", keys)
		}
	}
}

func TestEmbeddedRunSaysWhoseFiguresTheyAre(t *testing.T) {
	t.Parallel()
	var out, progress testenv.Log
	code := run(t.Context(), short, &out, &progress)
	if code != 0 || !out.Contains("0 missed, 0 duplicated") || !out.Contains("not Redis's") || !progress.Contains("logging in 30 users") {
		t.Errorf("exit code %d\n%s%s", code, &progress, &out)
	}
}

var realServers = map[string]func(*testing.T) redistest.Deployment{
	"single":   func(t *testing.T) redistest.Deployment { return redistest.Start(t) },
	"cluster":  func(t *testing.T) redistest.Deployment { return redistest.StartCluster(t, redistest.ClusterConfig{}) },
	"sentinel": func(t *testing.T) redistest.Deployment { return redistest.StartSentinel(t, redistest.SentinelConfig{}) },
}

func TestEveryKindOfServerMissesNoLogoutKeepsNoKeysAndIsDelayedByRTT(t *testing.T) {
	t.Parallel()
	for name, start := range realServers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := start(t)
			defer onlyForeignKey(t, d)()
			rep := runJSON(t, append([]string{"--redis", d.URL(), "--rtt", "10ms"}, short...)...)
			if rep.AddedRTT != 10 || len(rep.Operations) == 0 {
				t.Errorf("got %+v", rep)
			}
			for _, op := range rep.Operations {
				if op.Count > 0 && op.P50 < 10 {
					t.Errorf("%s took %v ms", op.Name, op.P50)
				}
			}
		})
	}
}

func TestScaleRunReportsItsFigures(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	defer onlyForeignKey(t, d)()
	rep := runJSON(t, "--redis", d.URL(), "--scale", "--users", "1000", "--duration", "100ms")
	if n := len(rep.Scale); n == 0 || !strings.Contains(rep.Scale[n-1].Name, "5 idle listeners") {
		t.Errorf("got %+v", rep.Scale)
	}
}

func TestABaselineServerTakesTheSmallerSizeAndKeepsNoKeys(t *testing.T) {
	t.Parallel()
	d, baseline := redistest.Start(t), redistest.Start(t)
	defer onlyForeignKey(t, baseline)()
	rep := runJSON(t, "--redis", d.URL(), "--baseline", baseline.URL(), "--scale", "--users", "1000", "--duration", "100ms")
	if !strings.Contains(baseline.Admin().Info(t.Context(), "commandstats").Val(), "cmdstat_hgetall") {
		t.Error("nothing was read from the baseline server")
	}
	// Both servers' revocations, the steady and the mass expiry, and their trials.
	if want := 2*growthRounds*5 + 2*(100+5); rep.Logouts.Expected != want {
		t.Errorf("%d logouts were expected, want %d", rep.Logouts.Expected, want)
	}
}

func TestInterruptRemovesTheKeys(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	defer onlyForeignKey(t, d)()
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var out testenv.Log
	code := make(chan int, 1)
	go func() { code <- run(ctx, []string{"--redis", d.URL(), "--duration", "1m"}, &out, &out) }()
	testenv.Eventually(t, "the mix to start", func() bool { return out.Contains("running the mix") })
	interrupt()
	if got := <-code; got != exitInterrupted {
		t.Errorf("exit code %d\n%s", got, &out)
	}
}

func TestLostDataFailsTheRun(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	var out testenv.Log
	code := make(chan int, 1)
	go func() {
		code <- run(t.Context(), []string{"--redis", d.URL(), "--users", "30", "--duration", "100ms"}, &out, &out)
	}()
	testenv.Eventually(t, "the wait for expiry", func() bool { return out.Contains("waiting for the rest") })
	d.Admin().FlushAll(t.Context())
	if got := <-code; got != exitFailed || out.Contains(" 0 missed") {
		t.Errorf("exit code %d\n%s", got, &out)
	}
}

func TestLedgerFindsEachKindOfFault(t *testing.T) {
	l := newLedger(1)
	deliver := func(id registry.ID, reason registry.Reason) {
		conv := &registry.Conversation{ID: id, Identity: identity.Identity{UserID: "u"}}
		l.logout(0, registry.Ended{Conversation: conv, Reason: reason})
	}
	for _, id := range []registry.ID{"right", "twice", "missed", "wrong reason"} {
		l.expect(id, logout{user: "u", reason: registry.ReasonIdle})
	}
	deliver("right", registry.ReasonIdle)
	deliver("twice", registry.ReasonIdle)
	deliver("twice", registry.ReasonIdle)
	deliver("wrong reason", registry.ReasonLogout)
	deliver("still live", registry.ReasonIdle)
	var rep report
	l.summarise(&rep)
	if got := rep.Logouts; got.Expected != 4 || got.Missed != 1 || got.Duplicated != 1 || rep.WrongAnswers != 2 || rep.passed() {
		t.Errorf("got %+v", rep)
	}
}

func TestBadFlagsNameTheCause(t *testing.T) {
	for args, want := range map[string]string{
		"--mix reed=1":             `unknown operation "reed"`,
		"--mix read=-1":            "needs a weight",
		"--mix read=0":             "weight 0",
		"--users 0":                "at least 1",
		"--groups 65":              "from 1 to 64",
		"--rtt -1ms":               "from 0 to 100ms",
		"--scale":                  "needs a real server",
		"--baseline redis://other": "goes with --scale",
		"redis://:hunter2@example": "after --redis",
	} {
		var out testenv.Log
		if code := run(t.Context(), strings.Fields(args), &out, &out); code != exitUsage || !out.Contains(want) || out.Contains("hunter2") {
			t.Errorf("%s: exit code %d, %s", args, code, &out)
		}
	}
}
