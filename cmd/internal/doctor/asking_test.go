package doctor

import (
	"testing"

	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func TestAnUnknownAskingIsAWarningAndADeniedOneAFault(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, redistest.ClusterConfig{Args: []string{"--rename-command", "ASKING", ""}})
	r := examine(t, cluster.URL())
	for _, master := range cluster.Masters(t) {
		r.want(master, "rights", Warn, "does not know ASKING")
		if f, failed := r.find(master, "rights", Fail, ""); failed {
			t.Errorf("got %+v", f)
		}
	}

	cluster = redistest.StartCluster(t, redistest.ClusterConfig{})
	masters := cluster.Masters(t)
	url := as(t, cluster.URL(), []string{"~*", "&*", "+@all", "-asking"}, masters...)
	examine(t, url).want(masters[0], "rights", Fail, "lacks +asking")
}
