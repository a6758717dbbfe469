package metrics

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"

	"go.opentelemetry.io/otel/metric"
)

// registerGauges reports what Redis holds, which is the same for all instances.
func registerGauges(meter metric.Meter, events *observer, log *slog.Logger, c *counter) (metric.Registration, error) {
	up, err1 := meter.Int64ObservableGauge("rollcall.stats.up",
		metric.WithDescription("1 if the other gauges could be read from Redis; 0, and they are left out, if not."))
	live, err2 := meter.Int64ObservableGauge("rollcall.conversations.live", metric.WithUnit("{conversation}"),
		metric.WithDescription("Users' live conversations, with pending logins and impersonations, on all instances."))
	backlog, err3 := meter.Int64ObservableGauge("rollcall.logout.backlog", metric.WithUnit("{logout}"),
		metric.WithDescription("Conversations that have ended and are not logged out yet, on all instances."))
	failing, err4 := meter.Int64ObservableGauge("rollcall.logout.failing", metric.WithUnit("{logout}"),
		metric.WithDescription("Logouts in the backlog that have failed at least once."))
	oldest, err5 := meter.Float64ObservableGauge("rollcall.logout.oldest_wait", metric.WithUnit("s"),
		metric.WithDescription("How long the oldest logout in the backlog has waited."))
	stuck, err6 := meter.Int64ObservableGauge("rollcall.logout.stuck", metric.WithUnit("{logout}"),
		metric.WithDescription("Logouts in the backlog whose handler has been running for too long."))
	if err := errors.Join(err1, err2, err3, err4, err5, err6); err != nil {
		return nil, err
	}

	labels := metric.WithAttributes(events.prefix)
	var down atomic.Bool
	return meter.RegisterCallback(func(ctx context.Context, o metric.Observer) error {
		stats, err := c.read(ctx)
		if wasDown := down.Swap(err != nil); err != nil {
			if !wasDown {
				log.WarnContext(ctx, "rollcall: cannot count the backlog, so its gauges are left out", "error", err)
			}
			o.ObserveInt64(up, 0, labels)
			return nil // on an error, a periodic reader would export nothing at all
		}
		o.ObserveInt64(up, 1, labels)
		o.ObserveInt64(live, stats.Live, labels)
		for g, l := range stats.Groups {
			labels := events.of(ctx, string(g))
			o.ObserveInt64(backlog, l.Backlog, labels)
			o.ObserveInt64(failing, l.Failing, labels)
			o.ObserveFloat64(oldest, l.Oldest.Seconds(), labels)
			o.ObserveInt64(stuck, l.Stuck, labels)
		}
		return nil
	}, up, live, backlog, failing, oldest, stuck)
}
