package metrics_test

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	sdk "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/metrics"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func tokenOf(token registry.Token, _ *registry.Conversation, err error) registry.Token {
	return must(token, err)
}

func TestRefusalsOfAChangeHaveOutcomesOfTheirOwn(t *testing.T) {
	server, ctx, reader := redistest.Start(t), t.Context(), sdk.NewManualReader()
	reg := must(registry.New(server.NewClient(t), registry.Config{OpTimeout: testenv.Patience}))
	defer must(metrics.Attach(reg, metrics.Config{MeterProvider: sdk.NewMeterProvider(sdk.WithReader(reader))}))()
	ring := must(codec.NewKeyRing(codec.Key{ID: "1", Secret: must(codec.NewSecret(bytes.Repeat([]byte{1}, 32)))}))
	sealing := must(registry.New(server.NewClient(t), registry.Config{OpTimeout: testenv.Patience, KeyRing: ring}))

	r, alice := reg.Conversations, identity.Identity{UserID: "alice", Subject: identity.Subject{Data: map[string]string{"k": "v"}}}
	admin, pending := tokenOf(r.Create(ctx, identity.Identity{UserID: "root"})), tokenOf(r.CreatePending(ctx, alice))
	_, _, _ = r.Reauthenticate(ctx, admin, alice)
	_, _, _ = r.Impersonate(ctx, tokenOf(r.Impersonate(ctx, admin, alice)), alice)
	for range 7 {
		_, _ = r.TryPending(ctx, pending)
	}
	_, _ = r.Get(ctx, tokenOf(sealing.Conversations.Create(ctx, alice)))

	var collected metricdata.ResourceMetrics
	check(reader.Collect(ctx, &collected))
	got := map[string]uint64{}
	for _, m := range collected.ScopeMetrics[0].Metrics {
		if m.Name != "rollcall.operation.duration" {
			continue
		}
		for _, point := range m.Data.(metricdata.Histogram[float64]).DataPoints {
			operation, _ := point.Attributes.Value("operation")
			outcome, _ := point.Attributes.Value("outcome")
			got[operation.AsString()+" "+outcome.AsString()] = point.Count
		}
	}
	for series, want := range map[string]uint64{
		"reauthenticate other_user": 1, "impersonate impersonating": 1, "try_pending ok": 5, "try_pending no_more_tries": 2, "get sealed": 1,
	} {
		if got[series] != want {
			t.Errorf("want %d of %q in %v", want, series, got)
		}
	}
}

func TestTheManualNamesEveryOperation(t *testing.T) {
	manual, found := string(must(os.ReadFile("../docs/metrics.md"))), 0
	for _, file := range must(filepath.Glob("../registry/*.go")) {
		for _, match := range regexp.MustCompile(`\.begin\("(\w+)"\)`).FindAllSubmatch(must(os.ReadFile(file)), -1) {
			if found++; !strings.Contains(manual, "`"+string(match[1])+"`") {
				t.Errorf("docs/metrics.md lacks the operation %s", match[1])
			}
		}
	}
	if found == 0 {
		t.Error("found no operation in the registry")
	}
}
