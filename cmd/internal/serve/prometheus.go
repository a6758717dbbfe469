package serve

import (
	"fmt"
	"io"
	"net/http"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
)

// scrape writes Prometheus's text format, for the kinds of instrument that package
// metrics has. OpenTelemetry's exporter would enter the module graph of every app.
func scrape(reader sdkmetric.Reader) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var all metricdata.ResourceMetrics
		if err := reader.Collect(r.Context(), &all); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
		for _, scope := range all.ScopeMetrics {
			for _, m := range scope.Metrics {
				writeFamily(w, m)
			}
		}
	}
}

func writeFamily(w io.Writer, m metricdata.Metrics) {
	name := strings.ReplaceAll(m.Name, ".", "_")
	if m.Unit == "s" {
		name += "_seconds"
	}
	begin := func(suffix, kind string) string {
		fmt.Fprintf(w, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", name+suffix, m.Description, kind)
		return name + suffix
	}
	switch data := m.Data.(type) {
	case metricdata.Sum[int64]:
		writePoints(w, begin("_total", "counter"), data.DataPoints)
	case metricdata.Gauge[int64]:
		writePoints(w, begin("", "gauge"), data.DataPoints)
	case metricdata.Gauge[float64]:
		writePoints(w, begin("", "gauge"), data.DataPoints)
	case metricdata.Histogram[float64]:
		begin("", "histogram")
		for _, p := range data.DataPoints {
			set, upTo := labels(p.Attributes), uint64(0)
			for i, bound := range p.Bounds {
				upTo += p.BucketCounts[i]
				fmt.Fprintf(w, "%s_bucket{%s,le=\"%v\"} %d\n", name, set, bound, upTo)
			}
			fmt.Fprintf(w, "%s_bucket{%s,le=\"+Inf\"} %d\n%[1]s_count{%[2]s} %[3]d\n%[1]s_sum{%[2]s} %[4]v\n", name, set, p.Count, p.Sum)
		}
	}
}

func writePoints[N int64 | float64](w io.Writer, name string, points []metricdata.DataPoint[N]) {
	for _, p := range points {
		fmt.Fprintf(w, "%s{%s} %v\n", name, labels(p.Attributes), p.Value)
	}
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// labels is never empty, as every series has the prefix.
func labels(set attribute.Set) string {
	var pairs []string
	for _, label := range set.ToSlice() {
		pairs = append(pairs, string(label.Key)+`="`+labelEscapes.Replace(label.Value.AsString())+`"`)
	}
	return strings.Join(pairs, ",")
}
