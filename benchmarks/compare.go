package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
)

// quantity is one number of a result.
type quantity struct {
	name string
	of   func(result) float64
	// cost is set if less is better.
	cost bool
	// target is the ratio that Rollcall aims at, or 0.
	target float64
}

// measurement is one run of one library.
type measurement func(context.Context, options) (result, error)

// trial is how one round measures both sides, ours first, and what is reported of them.
type trial struct {
	measure    func(ctx context.Context, o options, round int) ([2]result, error)
	quantities []quantity
}

// inTurns lets the sides take turns to go first.
func inTurns(ours, theirs measurement, quantities ...quantity) trial {
	return trial{func(ctx context.Context, o options, round int) (results [2]result, err error) {
		for turn := 0; turn < 2 && err == nil; turn++ {
			side := (round + turn) % 2
			results[side], err = [2]measurement{ours, theirs}[side](ctx, o)
		}
		return results, err
	}, quantities}
}

// table is trials that are shown together, and what their two sides are called.
type table struct {
	ours, theirs string
	trials       []trial
}

func rate(name string, target float64) quantity {
	return quantity{name: name, of: func(r result) float64 { return r.rate }, target: target}
}

func memory(name string, target float64) quantity {
	return quantity{name, func(r result) float64 { return r.memory }, true, target}
}

func rotated(grace time.Duration) workload {
	return workload{callers: 64, idle: usualIdle, onePass: true, rotations: 5, grace: grace}
}

const usualIdle = 30 * time.Minute

var (
	usual = workload{callers: 64, idle: usualIdle}
	once  = workload{callers: 64, idle: usualIdle, onePass: true}
)

func (w workload) against(rival library, quantities ...quantity) trial {
	return inTurns(w.on(rollcall), w.on(rival), quantities...)
}

var scsTable = table{"Rollcall", "scs", []trial{
	usual.against(withSCS,
		rate("reads a second, 64 callers", 8),
		quantity{"Redis CPU a read, µs", func(r result) float64 { return r.redisCPU }, true, 1.0 / 3},
		quantity{"allocations a read", func(r result) float64 { return r.allocations }, true, 0},
		memory("Redis memory a session, bytes", 1.3),
		quantity{"logins a second", func(r result) float64 { return r.loginRate }, false, 0.8},
		quantity{"first reads after a login, a second", func(r result) float64 { return r.firstRate }, false, 0},
	),
	inTurns(once.on(rollcallNamingDevices), once.on(withSCS), memory("memory, with no User-Agent stored", 0)),
	inTurns(once.on(rollcallSealing), once.on(withSCS), memory("memory, with a key ring", 1.3)),
	rotated(time.Millisecond).against(withSCS, memory("memory, after five rotations", 1.3)),
	rotated(time.Hour).against(withSCS, memory("memory, with five tokens in their grace", 0)),
	workload{callers: 1, idle: usualIdle}.against(withSCS, rate("reads a second, one caller", 2)),
	workload{callers: 64, idle: usualIdle, write: true}.against(withSCS, rate("writes a second, 64 callers", 2),
		quantity{"Redis CPU a read and a write, µs", func(r result) float64 { return r.redisCPU }, true, 0}),
	workload{callers: 64, idle: 18 * settleTime, renewEach: true}.against(withSCS, rate("reads a second, each renewing", 2.5),
		quantity{"Redis CPU a read that renews, µs", func(r result) float64 { return r.redisCPU }, true, 0}),
	usual.against(withSCSWithoutIdleTimeout, rate("reads a second, scs with no idle timeout", 0)),
}}

// row holds medians over the rounds, and the range of the ratio.
type row struct {
	quantity
	ours, theirs, ratio float64
	lowest, highest     float64
}

func (r row) met() bool { return r.cost && r.ratio <= r.target || !r.cost && r.ratio >= r.target }

func (tab table) compare(ctx context.Context, o options, progress io.Writer) ([]row, error) {
	var rows []row
	for _, t := range tab.trials {
		if !slices.ContainsFunc(t.quantities, func(q quantity) bool { return strings.Contains(q.name, o.only) }) {
			continue
		}
		fmt.Fprintln(progress, "measuring", t.quantities[0].name)
		var results [2][]result
		for round := range o.rounds {
			both, err := t.measure(ctx, o, round)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", t.quantities[0].name, err)
			}
			results[0], results[1] = append(results[0], both[0]), append(results[1], both[1])
		}
		for _, q := range t.quantities {
			if o.rtt > 0 {
				q.target = 0 // the targets are for loopback
			}
			rows = append(rows, summarise(q, results[0], results[1]))
		}
	}
	return rows, nil
}

func summarise(q quantity, ours, theirs []result) row {
	var a, b, ratios []float64
	for i := range ours {
		a, b = append(a, q.of(ours[i])), append(b, q.of(theirs[i]))
		ratios = append(ratios, a[i]/b[i])
	}
	return row{
		quantity: q, ours: measure.Quantile(a, 0.5), theirs: measure.Quantile(b, 0.5),
		ratio: measure.Quantile(ratios, 0.5), lowest: slices.Min(ratios), highest: slices.Max(ratios),
	}
}
