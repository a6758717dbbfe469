package prometheus_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	exporter "go.opentelemetry.io/otel/exporters/prometheus"
	sdk "go.opentelemetry.io/otel/sdk/metric"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/metrics"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

var (
	alice = identity.Identity{UserID: "alice"}
	quiet = slog.New(slog.DiscardHandler)
)

// page is what Prometheus is served.
type page string

// sum adds up the series of a name that have these labels. ok is false if there is none.
func (p page) sum(name string, labels ...string) (total float64, ok bool) {
	for line := range strings.Lines(string(p)) {
		if strings.HasPrefix(line, name+"{") && !slices.ContainsFunc(labels, func(l string) bool { return !strings.Contains(line, l) }) {
			n, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
			total, ok = total+n, true
		}
	}
	return total, ok
}

func (p page) is(want float64, name string, labels ...string) bool {
	got, ok := p.sum(name, labels...)
	return ok && got == want
}

func (p page) want(t *testing.T, want float64, name string, labels ...string) {
	t.Helper()
	if got, ok := p.sum(name, labels...); !ok || got != want {
		t.Errorf("%s%v = %v (present: %v), want %v", name, labels, got, ok, want)
	}
}

func attach(t *testing.T, reg *registry.Registry, interval time.Duration) (scrape func() page, detach func()) {
	t.Helper()
	gatherer := prometheus.NewRegistry()
	reader, err := exporter.New(exporter.WithRegisterer(gatherer))
	assert.OK(t, err)
	detach, err = metrics.Attach(reg, metrics.Config{MeterProvider: sdk.NewMeterProvider(sdk.WithReader(reader)), StatsInterval: interval})
	assert.OK(t, err)
	return func() page {
		w := httptest.NewRecorder()
		promhttp.HandlerFor(gatherer, promhttp.HandlerOpts{}).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
		return page(w.Body.String())
	}, detach
}

func listen(t *testing.T, reg *registry.Registry, logout func(context.Context, registry.Ended) error) {
	var wg sync.WaitGroup
	t.Cleanup(wg.Wait)
	wg.Go(func() { _ = (&expiry.Listener{Registry: reg, Logout: logout}).Run(t.Context()) })
}

func TestOperationsAreCountedByOutcomeAndNameNobody(t *testing.T) {
	ctx := t.Context()
	reg, server := registrytest.New(t, registry.Config{MaxPerUser: 1, OnLimit: registry.Reject, Logger: quiet})
	scrape, _ := attach(t, reg, 0)
	c := reg.Conversations
	token, conv, err := c.Create(ctx, alice)
	assert.OK(t, err)
	_, _, _ = c.Create(ctx, alice)
	_, _, _ = c.Create(ctx, identity.Identity{})
	_, _ = c.Get(ctx, token)
	_, _ = c.Get(ctx, token)
	_, _ = c.Get(ctx, "nonsense")
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	_, _ = c.Get(cancelled, token)
	_ = registry.Attr[string]("big").Set(ctx, conv, strings.Repeat("x", 3<<20))
	server.SetUnavailable(true)
	_, _ = c.Get(ctx, token)
	server.SetUnavailable(false)
	assert.OK(t, c.End(ctx, conv.ID))

	p := scrape()
	for _, w := range []struct {
		operation, outcome string
		n                  float64
	}{
		{"create", "ok", 1}, {"create", "limit", 1}, {"create", "error", 1}, {"write", "too_large", 1}, {"end", "ok", 1},
		{"get", "ok", 2}, {"get", "not_found", 1}, {"get", "canceled", 1}, {"get", "unavailable", 1},
	} {
		p.want(t, w.n, "rollcall_operation_duration_seconds_count",
			fmt.Sprintf("operation=%q", w.operation), fmt.Sprintf("outcome=%q", w.outcome), `prefix="rollcall"`)
	}
	p.want(t, 1, "rollcall_ends_total", `reason="logout"`)
	p.want(t, 0, "rollcall_ends_total", `reason="idle"`)
	p.want(t, 0, "rollcall_logout_dropped_total")
	if strings.Contains(string(p), "alice") || strings.Contains(string(p), string(conv.ID)) {
		t.Errorf("the metrics name a user or a conversation:\n%s", p)
	}
}

func TestLagRetriesAndDropsAreCounted(t *testing.T) {
	reg, server := registrytest.New(t, registry.Config{IdleTimeout: time.Minute, Retention: time.Hour, Logger: quiet})
	scrape, _ := attach(t, reg, time.Hour)
	for _, user := range []string{"alice", "bob"} {
		_, _, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: user})
		assert.OK(t, err)
	}
	server.Advance(3 * time.Minute)
	var failures atomic.Int32
	listen(t, reg, func(_ context.Context, e registry.Ended) error {
		if e.Identity.UserID == "bob" {
			failures.Add(1)
			return errors.New("the directory is down")
		}
		return nil
	})
	testenv.Eventually(t, "a logout and a retry", func() bool {
		p := scrape()
		return p.is(1, "rollcall_logout_retries_total") && p.is(1, "rollcall_logout_lag_seconds_count")
	})
	p := scrape()
	p.want(t, 2, "rollcall_ends_total", `reason="idle"`)
	p.want(t, 0, "rollcall_logout_lag_seconds_bucket", `le="60"`) // it waited two minutes
	p.want(t, 1, "rollcall_logout_lag_seconds_bucket", `le="300"`)

	server.Advance(time.Hour)
	testenv.Eventually(t, "the drop", func() bool { return scrape().is(1, "rollcall_logout_dropped_total") })
	scrape().want(t, float64(failures.Load()-1), "rollcall_logout_retries_total")
}

func TestTheDocsGiveTheExportedNames(t *testing.T) {
	server, cfg := redistest.Start(t), registry.Config{Logger: quiet, OpTimeout: testenv.Patience, CacheBytes: cachetest.Bytes}
	reg, err := registry.New(server.NewClient(t), cfg)
	assert.OK(t, err)
	holder, err := registry.New(server.NewClient(t), cfg)
	assert.OK(t, err)
	scrape, _ := attach(t, reg, time.Hour)
	listen(t, reg, func(context.Context, registry.Ended) error { return nil })
	token, conv, err := reg.Conversations.Create(t.Context(), alice)
	assert.OK(t, err)
	cachetest.Attach(holder).Hold(t, token)
	_, err = reg.Conversations.Get(t.Context(), token)
	assert.OK(t, errors.Join(err, reg.Conversations.End(t.Context(), conv.ID)))
	var p page
	testenv.Eventually(t, "the logout and a count", func() bool {
		p = scrape()
		return p.is(1, "rollcall_logout_lag_seconds_count") && p.is(1, "rollcall_stats_up")
	})
	docs, err := os.ReadFile(testenv.Checkout() + "/docs/metrics.md")
	assert.OK(t, err)

	types := func(pattern, text string) map[string]string {
		found := map[string]string{}
		for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			found[m[1]] = m[2]
		}
		return found
	}
	exported, listed := types(`# TYPE (rollcall_\w+) (\w+)`, string(p)), types("\\| `(rollcall_\\w+)` \\| (\\w+)", string(docs))
	if !maps.Equal(exported, listed) {
		t.Errorf("exported: %v\nlisted: %v", exported, listed)
	}
	for _, name := range regexp.MustCompile(`rollcall_\w+`).FindAllString(string(docs), -1) {
		if _, ok := p.sum(name); !ok && exported[name] == "" {
			t.Errorf("the docs use %s, which is not exported", name)
		}
	}
}

func TestDetachStopsTheMeasuringAndFreesTheRegistry(t *testing.T) {
	reg, _ := registrytest.New(t, registry.Config{})
	scrape, detach := attach(t, reg, 0)
	if _, err := metrics.Attach(reg, metrics.Config{}); err == nil {
		t.Error("a second Attach took the registry from the first")
	}
	detach()
	again, _ := attach(t, reg, 0)
	detach() // must not touch its successor
	_, _ = reg.Conversations.Get(t.Context(), "nonsense")
	again().want(t, 1, "rollcall_operation_duration_seconds_count")
	for _, name := range []string{"rollcall_operation_duration_seconds_count", "rollcall_stats_up"} {
		if _, ok := scrape().sum(name); ok {
			t.Errorf("%s is reported after detach", name)
		}
	}
}
