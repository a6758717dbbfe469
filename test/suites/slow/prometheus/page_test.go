package prometheus_test

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/exporters/prometheus"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/rollcall/rollcall/metrics"
	"github.com/rollcall/rollcall/registry"
)

// serveMetrics is the Go of docs/metrics.md. It adds to Prometheus's global registry for good.
func serveMetrics(mux *http.ServeMux, reg *registry.Registry) error {
	reader, err := prometheus.New() // go.opentelemetry.io/otel/exporters/prometheus
	if err != nil {
		return err
	}
	provider := sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))
	if _, err := metrics.Attach(reg, metrics.Config{MeterProvider: provider}); err != nil {
		return err
	}
	mux.Handle("GET /metrics", promhttp.Handler())
	return nil
}

// It is only compiled. The example does the same with a registry of its own.
var _ = serveMetrics
