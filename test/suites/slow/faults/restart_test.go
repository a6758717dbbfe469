//go:build unix

package faults

import (
	"testing"

	"github.com/rollcall/rollcall/test/rigs/redistest"
)

// With appendfsync always, nothing that Redis has acknowledged may be lost.
func TestRestartWithAOFUnderLoad(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		l := startLoad(t, d, terms{outage: true})
		alarms := startAlarmProbe(t, d)
		repeat(t, func() {
			masters := d.Masters(t)
			for _, master := range masters {
				master.Kill()
			}
			for _, master := range masters {
				master.Restart(t)
			}
			l.resumed()
			alarms.ringOn(masters...)
		})
		l.finish()
	}, "--appendonly", "yes", "--appendfsync", "always")
}

func TestScriptFlushUnderLoad(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		l := startLoad(t, d, terms{})
		repeat(t, func() {
			onMasters(t, d, "SCRIPT", "FLUSH")
			l.work()
			onMasters(t, d, "SCRIPT", "FLUSH")
			l.resumed()
		})
		l.finish()
	})
}
