//go:build unix

package faults

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

// BenchmarkGrowth runs each workload with 1,000 conversations and with 10,000. It reports the time
// of the larger, its ratio to the smaller, and the longest that one script and one other command
// held Redis. Each figure is the best of three runs. Run it with -benchtime 1x.
func BenchmarkGrowth(b *testing.B) {
	server := redistest.Start(b, "--slowlog-log-slower-than", "200", "--slowlog-max-len", "100000")
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			small, large := bestOfThree(b, server, w, 1000), bestOfThree(b, server, w, 10_000)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(large.took.Seconds()*1000, "ms")
			b.ReportMetric(float64(large.took)/float64(small.took), "x-for-10x")
			b.ReportMetric(large.script.Seconds()*1000, "ms-longest-script")
			b.ReportMetric(large.command.Seconds()*1000, "ms-longest-command")
		})
	}
}

type timing struct{ took, script, command time.Duration }

func bestOfThree(b *testing.B, server *redistest.Server, w workload, n int) timing {
	best := timing{math.MaxInt64, math.MaxInt64, math.MaxInt64}
	for range 3 {
		work := w.prepare(newCrowd(b, server, n))
		assert.OK(b, server.Admin().SlowLogReset(b.Context()).Err())
		began := time.Now()
		work()
		run := timing{took: time.Since(began)}
		slow, err := server.Admin().SlowLogGet(b.Context(), 100_000).Result()
		assert.OK(b, err)
		for _, entry := range slow {
			if name := strings.ToLower(entry.Args[0]); strings.HasPrefix(name, "eval") {
				run.script = max(run.script, entry.Duration)
			} else if name != "slowlog" {
				run.command = max(run.command, entry.Duration)
			}
		}
		best = timing{min(best.took, run.took), min(best.script, run.script), min(best.command, run.command)}
	}
	return best
}
