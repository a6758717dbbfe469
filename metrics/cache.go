package metrics

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
)

// cacheObserver records the near cache's answers, and the waits for other instances' caches.
type cacheObserver struct {
	reads             metric.Int64Counter
	recalls           metric.Float64Histogram
	hit, miss         []metric.AddOption
	confirmed, lapsed []metric.RecordOption
}

func newCacheObserver(meter metric.Meter, prefix attribute.KeyValue) (cacheObserver, error) {
	with := func(outcome string) metric.MeasurementOption {
		return metric.WithAttributes(prefix, attribute.String("outcome", outcome))
	}
	reads, err1 := meter.Int64Counter("rollcall.cache.reads", metric.WithUnit("{read}"),
		metric.WithDescription("Tokens that the near cache was asked for."))
	recalls, err2 := meter.Float64Histogram("rollcall.cache.recall.duration", metric.WithUnit("s"),
		metric.WithDescription("Recalls from other instances' caches, and how long they took."),
		metric.WithExplicitBucketBoundaries(.00025, .0005, .001, .0025, .005, .01, .025, .1, .25, 1, 2.5))
	return cacheObserver{
		reads, recalls,
		[]metric.AddOption{with("hit")}, []metric.AddOption{with("miss")},
		[]metric.RecordOption{with("confirmed")}, []metric.RecordOption{with("lapsed")},
	}, errors.Join(err1, err2)
}

func (o *cacheObserver) CacheRead(ctx context.Context, hit bool) {
	if hit {
		o.reads.Add(ctx, 1, o.hit...)
	} else {
		o.reads.Add(ctx, 1, o.miss...)
	}
}

func (o *cacheObserver) Recalled(ctx context.Context, confirmed bool, took time.Duration) {
	if confirmed {
		o.recalls.Record(ctx, took.Seconds(), o.confirmed...)
	} else {
		o.recalls.Record(ctx, took.Seconds(), o.lapsed...)
	}
}
