package metrics

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
)

const scope = "github.com/rollcall/rollcall/metrics"

// Config sets up [Attach]. The zero value is ready for production.
type Config struct {
	// MeterProvider makes the instruments. Default: [otel.GetMeterProvider].
	MeterProvider metric.MeterProvider
	// StatsInterval is how long one count of the live conversations and the
	// backlog serves. Instances share it through Redis, so it is made once an
	// interval however many are scraped. Default: 15 seconds.
	StatsInterval time.Duration
}

// attaching makes it one step to see that a registry is free and to take it.
var attaching sync.Mutex

// Attach starts measuring reg and every listener that runs on it. It starts no
// goroutine, and talks to Redis only while metrics are collected.
//
// detach stops the measuring. A program that keeps reg until it exits need not
// call it. A registry can be attached to one provider at a time.
func Attach(reg *registry.Registry, cfg Config) (detach func(), err error) {
	cfg.StatsInterval = cmp.Or(cfg.StatsInterval, 15*time.Second)
	if cfg.MeterProvider == nil {
		cfg.MeterProvider = otel.GetMeterProvider()
	}
	switch {
	case reg.Logger() == nil:
		return nil, errors.New("rollcall: metrics.Attach needs a Registry from registry.New")
	case cfg.StatsInterval < time.Millisecond || cfg.StatsInterval > time.Hour:
		return nil, fmt.Errorf("rollcall: metrics.Config.StatsInterval is %v; it must be from 1ms to an hour", cfg.StatsInterval)
	}
	s := port.Of(reg).Store

	attaching.Lock()
	defer attaching.Unlock()
	if s.Observer() != nil {
		return nil, errors.New("rollcall: metrics are already attached to this Registry")
	}
	meter, prefix := cfg.MeterProvider.Meter(scope), attribute.String("prefix", s.Prefix)
	events, err := newObserver(meter, prefix)
	if err != nil {
		return nil, fmt.Errorf("rollcall: make the instruments: %w", err)
	}
	gauges, err := registerGauges(meter, events, reg.Logger(), &counter{source: port.Of(reg).Service, interval: cfg.StatsInterval})
	if err != nil {
		return nil, fmt.Errorf("rollcall: make the gauges: %w", err)
	}
	s.Observe(events)
	return sync.OnceFunc(func() {
		s.Observe(nil)
		if err := gauges.Unregister(); err != nil {
			otel.Handle(err)
		}
	}), nil
}
