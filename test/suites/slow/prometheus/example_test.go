package prometheus_test

import (
	"context"
	"fmt"
	"log"

	"github.com/alicebob/miniredis/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"
	exporter "go.opentelemetry.io/otel/exporters/prometheus"
	sdk "go.opentelemetry.io/otel/sdk/metric"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/metrics"
	"github.com/rollcall/rollcall/registry"
)

// An app would serve the gatherer with promhttp.HandlerFor.
func Example() {
	server, err := miniredis.Run()
	if err != nil {
		log.Fatal(err)
	}
	defer server.Close()
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	defer client.Close()
	reg, err := registry.New(client, registry.Config{})
	if err != nil {
		log.Fatal(err)
	}

	gatherer := prometheus.NewRegistry()
	reader, err := exporter.New(exporter.WithRegisterer(gatherer))
	if err != nil {
		log.Fatal(err)
	}
	detach, err := metrics.Attach(reg, metrics.Config{MeterProvider: sdk.NewMeterProvider(sdk.WithReader(reader))})
	if err != nil {
		log.Fatal(err)
	}
	defer detach()

	if _, _, err := reg.Conversations.Create(context.Background(), identity.Identity{UserID: "alice"}); err != nil {
		log.Fatal(err)
	}

	families, err := gatherer.Gather()
	if err != nil {
		log.Fatal(err)
	}
	for _, family := range families {
		if family.GetName() == "rollcall_operation_duration_seconds" {
			fmt.Println("calls:", family.GetMetric()[0].GetHistogram().GetSampleCount())
		}
	}
	// Output: calls: 1
}
