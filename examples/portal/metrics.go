package main

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	exporter "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/sdk/metric"

	"github.com/rollcall/rollcall/metrics"
	"github.com/rollcall/rollcall/registry"
)

// prometheusHandler starts measuring reg, and returns the page to scrape.
func prometheusHandler(reg *registry.Registry) (http.Handler, error) {
	collected := prometheus.NewRegistry()
	reader, err := exporter.New(exporter.WithRegisterer(collected))
	if err != nil {
		return nil, err
	}
	provider := metric.NewMeterProvider(metric.WithReader(reader))
	if _, err := metrics.Attach(reg, metrics.Config{MeterProvider: provider}); err != nil {
		return nil, err
	}
	return promhttp.HandlerFor(collected, promhttp.HandlerOpts{}), nil
}
