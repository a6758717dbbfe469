package faults

import (
	"testing"

	"github.com/rollcall/rollcall/test/rigs/redistest"
)

// failoverStage is a deployment with a master that its replica can replace.
type failoverStage struct {
	redistest.Deployment
	master, replica *redistest.Server
	failover        func(testing.TB, *redistest.Server) *redistest.Server
}

var failoverStages = map[string]func(*testing.T) failoverStage{
	"sentinel": func(t *testing.T) failoverStage {
		d := redistest.StartSentinel(t, redistest.SentinelConfig{})
		return failoverStage{d, d.Nodes()[0], d.Nodes()[1], d.Failover}
	},
	// This master does not carry the subscription to the ends. The others keep their
	// replicas, so a WAIT sent to one of them would succeed.
	"cluster": func(t *testing.T) failoverStage {
		d := redistest.StartCluster(t, redistest.ClusterConfig{Replicas: 1})
		master := d.MasterOfSlot(t, 8000)
		return failoverStage{d, master, d.Replicas(master)[0], d.Failover}
	},
}
