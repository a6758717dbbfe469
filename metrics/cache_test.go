package metrics_test

import (
	"testing"

	sdk "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/metrics"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// cacheCounts attaches metrics, and returns a function that gives the cache's counts by outcome.
func cacheCounts(t *testing.T, reg *registry.Registry) func() map[string]int64 {
	reader := sdk.NewManualReader()
	t.Cleanup(must(metrics.Attach(reg, metrics.Config{MeterProvider: sdk.NewMeterProvider(sdk.WithReader(reader))})))
	return func() map[string]int64 {
		var collected metricdata.ResourceMetrics
		check(reader.Collect(t.Context(), &collected))
		counts := map[string]int64{}
		for _, m := range collected.ScopeMetrics[0].Metrics {
			switch m.Name {
			case "rollcall.cache.reads":
				for _, point := range m.Data.(metricdata.Sum[int64]).DataPoints {
					outcome, _ := point.Attributes.Value("outcome")
					counts[outcome.AsString()] = point.Value
				}
			case "rollcall.cache.recall.duration":
				for _, point := range m.Data.(metricdata.Histogram[float64]).DataPoints {
					if outcome, _ := point.Attributes.Value("outcome"); point.Sum > 0 {
						counts[outcome.AsString()] = int64(point.Count)
					}
				}
			}
		}
		return counts
	}
}

func TestCacheReadsAndRecallsAreCountedByOutcome(t *testing.T) {
	server, ctx := redistest.Start(t), t.Context()
	opts := server.Options()
	line := cachetest.NewLine(opts)
	holder := must(registry.New(redistest.NewClient(t, opts), registry.Config{OpTimeout: testenv.Patience, CacheBytes: cachetest.Bytes}))
	writer := must(registry.New(server.NewClient(t), registry.Config{OpTimeout: testenv.Patience}))
	ofHolder, ofWriter := cacheCounts(t, holder), cacheCounts(t, writer)

	var reads, ends int64
	endHeld := func(meanwhile func()) {
		token, hits := tokenOf(writer.Conversations.Create(ctx, identity.Identity{UserID: "alice"})), ofHolder()["hit"]
		must(writer.Conversations.Get(ctx, token))
		testenv.Eventually(t, "a hit", func() bool {
			must(holder.Conversations.Get(ctx, token))
			reads++
			return ofHolder()["hit"] > hits
		})
		meanwhile()
		check(writer.Conversations.End(ctx, token.ID()))
		ends++
	}
	testenv.Eventually(t, "a confirmed recall", func() bool { endHeld(func() {}); return ofWriter()["confirmed"] > 0 })
	endHeld(line.Deafen)

	if got := ofHolder(); len(got) != 2 || got["hit"] != ends || got["miss"] != reads-ends {
		t.Errorf("after %d reads, of which %d were hits, the holder counts %v", reads, ends, got)
	}
	if got := ofWriter(); len(got) != 2 || got["confirmed"] != 1 || got["lapsed"] < ends-1 {
		t.Errorf("after %d ends, of which one was confirmed, the writer counts %v", ends, got)
	}
}
