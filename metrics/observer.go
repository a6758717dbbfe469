package metrics

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/registry"
)

// observer records what this instance does.
type observer struct {
	cacheObserver
	operations, lag        metric.Float64Histogram
	ends, retries, dropped metric.Int64Counter
	gaveWay                metric.Int64Counter

	prefix attribute.KeyValue
	// labels keeps a []metric.RecordOption for each call, so that a read
	// allocates nothing for being measured.
	labels sync.Map
	// groups keeps a metric.MeasurementOption for each group.
	groups sync.Map
}

type call struct{ operation, outcome string }

func newObserver(meter metric.Meter, prefix attribute.KeyValue) (*observer, error) {
	o := &observer{prefix: prefix}
	var errs [7]error
	o.operations, errs[0] = meter.Float64Histogram("rollcall.operation.duration", metric.WithUnit("s"),
		metric.WithDescription("Calls of the registry, and how long they took."),
		metric.WithExplicitBucketBoundaries(.00025, .0005, .001, .0025, .005, .01, .025, .1, .25, 1, 2.5))
	o.lag, errs[1] = meter.Float64Histogram("rollcall.logout.lag", metric.WithUnit("s"),
		metric.WithDescription("Time from a conversation's end until its logout succeeded."),
		metric.WithExplicitBucketBoundaries(.01, .05, .1, .25, .5, 1, 2.5, 10, 60, 300, 3600))
	o.ends, errs[2] = meter.Int64Counter("rollcall.ends", metric.WithUnit("{conversation}"),
		metric.WithDescription("Conversations that this instance ended, or was first to find expired."))
	o.retries, errs[3] = meter.Int64Counter("rollcall.logout.retries", metric.WithUnit("{attempt}"),
		metric.WithDescription("Attempts at a logout that failed and will be repeated."))
	o.dropped, errs[4] = meter.Int64Counter("rollcall.logout.dropped", metric.WithUnit("{logout}"),
		metric.WithDescription("Logouts given up for good because the retention ended."))
	o.gaveWay, errs[5] = meter.Int64Counter("rollcall.gave_way", metric.WithUnit("{item}"),
		metric.WithDescription("Visitors, logouts and leftovers that were dropped to keep room for users."))
	o.cacheObserver, errs[6] = newCacheObserver(meter, prefix)
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}

	// Prometheus sees no increase in a series that first appears at 1.
	ctx := context.Background()
	o.of(ctx, "")
	for _, reason := range []record.Reason{record.Idle, record.Lifetime, record.Logout, record.Revoked, record.Evicted, record.Replaced, record.Stolen} {
		o.countEnds(ctx, reason, 0)
	}
	for _, what := range store.Excesses {
		o.GaveWay(ctx, what, 0)
	}
	return o, nil
}

func (o *observer) Operation(ctx context.Context, name string, took time.Duration, err error) {
	c := call{name, outcomeOf(err)}
	labels, ok := o.labels.Load(c)
	if !ok {
		labels = []metric.RecordOption{metric.WithAttributes(o.prefix,
			attribute.String("operation", c.operation), attribute.String("outcome", c.outcome))}
		o.labels.Store(c, labels)
	}
	o.operations.Record(ctx, took.Seconds(), labels.([]metric.RecordOption)...)
}

func (o *observer) Ended(ctx context.Context, reason record.Reason) { o.countEnds(ctx, reason, 1) }

func (o *observer) countEnds(ctx context.Context, reason record.Reason, n int64) {
	o.ends.Add(ctx, n, metric.WithAttributes(o.prefix, attribute.String("reason", string(reason))))
}

// of returns a group's labels, and starts its counters at 0. The empty group is for
// logouts that were dropped before any group had them.
func (o *observer) of(ctx context.Context, g string) metric.MeasurementOption {
	if labels, ok := o.groups.Load(g); ok {
		return labels.(metric.MeasurementOption)
	}
	labels := metric.WithAttributes(o.prefix)
	if g != "" {
		labels = metric.WithAttributes(o.prefix, attribute.String("group", g))
	}
	o.retries.Add(ctx, 0, labels)
	o.dropped.Add(ctx, 0, labels)
	o.groups.Store(g, labels)
	return labels
}

func (o *observer) LoggedOut(ctx context.Context, g string, lag time.Duration) {
	o.lag.Record(ctx, lag.Seconds(), o.of(ctx, g))
}

func (o *observer) Retried(ctx context.Context, g string) { o.retries.Add(ctx, 1, o.of(ctx, g)) }

func (o *observer) Dropped(ctx context.Context, g string, n int) {
	o.dropped.Add(ctx, int64(n), o.of(ctx, g))
}

func (o *observer) GaveWay(ctx context.Context, what store.Excess, n int) {
	o.gaveWay.Add(ctx, int64(n), metric.WithAttributes(o.prefix, attribute.String("what", string(what))))
}

var outcomes = []struct {
	err  error
	name string
}{
	{registry.ErrUnavailable, "unavailable"},
	{registry.ErrNoMoreTries, "no_more_tries"}, // also an ErrNotFound
	{registry.ErrNotFound, "not_found"},
	{registry.ErrLimit, "limit"},
	{registry.ErrRotated, "rotated"},
	{registry.ErrOtherUser, "other_user"},
	{registry.ErrImpersonating, "impersonating"},
	{registry.ErrSealed, "sealed"},
	{registry.ErrTooLarge, "too_large"},
	{registry.ErrDamaged, "damaged"},
	{registry.ErrNewerFormat, "newer_format"},
	{context.Canceled, "canceled"},
}

// outcomeOf never uses an error's text, which may name a user.
func outcomeOf(err error) string {
	if err == nil {
		return "ok"
	}
	for _, o := range outcomes {
		if errors.Is(err, o.err) {
			return o.name
		}
	}
	return "error"
}
