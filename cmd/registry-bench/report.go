package main

import (
	"encoding/json"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
)

type report struct {
	Redis     string `json:"redis"`
	Embedded  bool   `json:"embedded"`
	Instances int    `json:"instances"`
	Groups    int    `json:"groups"`
	Users     int    `json:"users"`
	Callers   int    `json:"callers"`

	AddedRTT float64 `json:"added_rtt_ms,omitempty"`

	Operations []operationRow `json:"operations,omitempty"`
	Scale      []figure       `json:"scale,omitempty"`
	Flood      *floodReport   `json:"flood,omitempty"`
	LogoutLag  latency        `json:"logout_lag"`
	Logouts    struct {
		Expected   int `json:"expected"`
		Missed     int `json:"missed"`
		Duplicated int `json:"duplicated"`
	} `json:"logouts"`
	WrongAnswers int      `json:"wrong_answers"`
	Examples     []string `json:"wrong_answer_examples,omitempty"`
}

type operationRow struct {
	Name      operation `json:"name"`
	Count     int       `json:"count"`
	PerSecond float64   `json:"per_second"`
	latency
}

type latency struct {
	P50 float64 `json:"p50_ms"`
	P99 float64 `json:"p99_ms"`
}

func latencyOf(times []time.Duration) latency {
	return latency{milliseconds(measure.Quantile(times, 0.5)), milliseconds(measure.Quantile(times, 0.99))}
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

// figure is one result of --scale.
type figure struct {
	Name  string  `json:"name"`
	Value float64 `json:"value"`
	Unit  string  `json:"unit"`
}

func (r *report) add(value float64, unit, name string, args ...any) {
	r.Scale = append(r.Scale, figure{fmt.Sprintf(name, args...), value, unit})
}

func (r *report) passed() bool { return r.WrongAnswers == 0 && r.Logouts.Missed == 0 }

func (r *report) print(out io.Writer, asJSON bool) error {
	if asJSON {
		enc := json.NewEncoder(out)
		enc.SetIndent("", "  ")
		return enc.Encode(r)
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w)
	if len(r.Operations) > 0 {
		fmt.Fprintf(w, "operation\t%9s\t%9s\t%8s\t%8s\n", "count", "a second", "p50 ms", "p99 ms")
	}
	for _, op := range r.Operations {
		fmt.Fprintf(w, "%s\t%9d\t%9.0f\t%8.2f\t%8.2f\n", op.Name, op.Count, op.PerSecond, op.P50, op.P99)
	}
	for _, f := range r.Scale {
		fmt.Fprintf(w, "%s\t%10.2f %s\n", f.Name, f.Value, f.Unit)
	}
	fmt.Fprintf(w, "\nlogout lag: p50 %.1f ms, p99 %.1f ms\n", r.LogoutLag.P50, r.LogoutLag.P99)
	fmt.Fprintf(w, "logouts: %d expected, %d missed, %d duplicated\n", r.Logouts.Expected, r.Logouts.Missed, r.Logouts.Duplicated)
	if r.Groups > 1 {
		fmt.Fprintf(w, "each end counts once for each of the %d groups\n", r.Groups)
	}
	if f := r.Flood; f != nil {
		fmt.Fprintf(w, "flood: %d visitors started, %.0f a second; %d new and %d returning ones gave way\n", f.Started, f.PerSecond, f.NewGaveWay, f.ReturningGaveWay)
		fmt.Fprintf(w, "checked beside it: %d returning visitors, %d idle users\n", f.ReturningVisitors, f.IdleUsers)
	}
	fmt.Fprintf(w, "wrong answers: %d\n", r.WrongAnswers)
	for _, example := range r.Examples {
		fmt.Fprintf(w, "  %q\n", example)
	}
	if r.AddedRTT > 0 {
		fmt.Fprintf(w, "added to each round trip: %g ms\n", r.AddedRTT)
	}
	if r.Embedded {
		fmt.Fprintln(w, "\nThese figures are embedded miniredis's, not Redis's. For those, pass --redis URL.")
	}
	return w.Flush()
}
