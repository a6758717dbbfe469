package prometheus_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestEachGroupHasItsOwnSeries(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	reg := open(t, server)
	scrape, _ := attach(t, reg, 10*time.Millisecond)
	var wg sync.WaitGroup
	running, stop := context.WithCancel(t.Context())
	defer stop()
	for group, result := range map[string]error{"sound": nil, "broken": errors.New("the ledger is down"), "absent": nil} {
		listener := expiry.Listener{Registry: reg, Group: group, Logout: func(context.Context, registry.Ended) error { return result }}
		if assert.OK(t, listener.Enrol(running)); group != "absent" {
			wg.Go(func() { _ = listener.Run(running) })
		}
	}
	const sound, broken, absent = `group="sound"`, `group="broken"`, `group="absent"`
	populate(t, reg)
	counted := func(p page) bool {
		return p.is(0, "rollcall_logout_backlog", sound) && p.is(1, "rollcall_logout_backlog", absent) && p.is(2, "rollcall_logout_backlog") &&
			p.is(1, "rollcall_logout_failing", broken) && p.is(1, "rollcall_logout_failing") && p.is(0, "rollcall_logout_stuck", broken) &&
			p.is(2, "rollcall_conversations_live")
	}
	testenv.Eventually(t, "the groups to show", func() bool { return counted(scrape()) })
	stop()
	wg.Wait()
	p := scrape()
	p.want(t, 1, "rollcall_logout_lag_seconds_count", sound)
	p.want(t, 0, "rollcall_logout_retries_total", sound)
	p.want(t, 0, "rollcall_logout_dropped_total", absent) // so that its first drop is an increase
	if n, _ := p.sum("rollcall_logout_retries_total", broken); n == 0 {
		t.Error("no retry was counted for the group that fails")
	}

	assert.OK(t, port.Of(reg).SharedStats().Set(t.Context(), "no count", time.Hour))
	for _, how := range []string{"made", "shared"} {
		other, _ := attach(t, open(t, server), time.Hour)
		if p := other(); !counted(p) {
			t.Errorf("the count that was %s:\n%s", how, p)
		}
	}
}
