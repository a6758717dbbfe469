package serve

import (
	"log/slog"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	exporter "go.opentelemetry.io/otel/exporters/prometheus"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/rollcall/rollcall/metrics"
)

// measure starts measuring the registry, and returns the page for Prometheus to scrape.
// The page has only the series and labels of docs/metrics.md.
func (s *Server) measure() (http.Handler, error) {
	collected := prometheus.NewRegistry()
	reader, err := exporter.New(exporter.WithRegisterer(collected), exporter.WithoutScopeInfo(), exporter.WithoutTargetInfo())
	if err != nil {
		return nil, err
	}
	provider := sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))
	if _, err := metrics.Attach(s.registry, metrics.Config{MeterProvider: provider}); err != nil {
		return nil, err
	}
	return promhttp.HandlerFor(collected, promhttp.HandlerOpts{ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelError)}), nil
}
