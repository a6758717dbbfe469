package prometheus_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/cmd/rollcall/acl"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func open(t *testing.T, d redistest.Deployment) *registry.Registry {
	t.Helper()
	reg, err := registry.New(d.NewClient(t), registry.Config{Logger: quiet})
	assert.OK(t, err)
	return reg
}

// populate leaves two conversations live and one waiting for its logout.
func populate(t *testing.T, reg *registry.Registry) {
	t.Helper()
	for i := range 3 {
		_, conv, err := reg.Conversations.Create(t.Context(), alice)
		assert.OK(t, err)
		if i == 0 {
			assert.OK(t, reg.Conversations.End(t.Context(), conv.ID))
		}
	}
}

func TestGaugesFollowTheBacklogUnderTheDocumentedACL(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	assert.OK(t, server.Admin().Do(t.Context(), acl.SetUser("app", "pw", acl.Rule("rollcall"))...).Err())
	opts := server.Options()
	opts.Username, opts.Password = "app", "pw"
	reg, err := registry.New(redistest.NewClient(t, opts), registry.Config{Logger: quiet})
	assert.OK(t, err)
	scrape, _ := attach(t, reg, 10*time.Millisecond)
	populate(t, reg)
	testenv.Eventually(t, "the backlog to show", func() bool {
		p := scrape()
		waited, _ := p.sum("rollcall_logout_oldest_wait_seconds")
		return p.is(2, "rollcall_conversations_live") && p.is(1, "rollcall_logout_backlog") &&
			p.is(0, "rollcall_logout_failing") && waited > 0 && waited < 600
	})
	listen(t, reg, func(context.Context, registry.Ended) error { return errors.New("the directory is down") })
	testenv.Eventually(t, "the failure to show", func() bool { return scrape().is(1, "rollcall_logout_failing") })
}

func TestAStuckHandlerShowsUntilItReturns(t *testing.T) {
	t.Parallel()
	reg := open(t, redistest.Start(t))
	scrape, _ := attach(t, reg, 10*time.Millisecond)
	populate(t, reg)
	hanging, release := context.WithCancel(t.Context())
	defer release()
	var wg sync.WaitGroup
	t.Cleanup(wg.Wait)
	listener := expiry.Listener{Registry: reg, Lease: 3 * time.Second, Logout: func(context.Context, registry.Ended) error {
		<-hanging.Done()
		return nil
	}}
	wg.Go(func() { _ = listener.Run(t.Context()) })
	testenv.Eventually(t, "the handler to show", func() bool { return scrape().is(1, "rollcall_logout_stuck") })
	release()
	testenv.Eventually(t, "it to clear", func() bool { return scrape().is(0, "rollcall_logout_stuck") })
}

func TestFiftyInstancesShareOneCount(t *testing.T) {
	proxy := redistest.StartProxy(t, redistest.Start(t))
	reg := open(t, proxy)
	populate(t, reg)
	_, err := port.Of(reg).Stats(t.Context()) // loads the script
	assert.OK(t, err)
	var scrapes []func() page
	for range 50 {
		scrape, _ := attach(t, open(t, proxy), time.Hour)
		scrapes = append(scrapes, scrape)
	}
	scrapeAll := func() {
		var wg sync.WaitGroup
		for _, scrape := range scrapes {
			wg.Go(func() { scrape().want(t, 1, "rollcall_logout_backlog") })
		}
		wg.Wait()
	}
	before := proxy.Count("EVAL", "EVALSHA")
	scrapeAll()
	gets := proxy.Count("GET")
	scrapeAll()
	if n := proxy.Count("EVAL", "EVALSHA") - before; n != record.Shards {
		t.Errorf("100 scrapes ran %d scripts, want one for each of the %d shards", n, record.Shards)
	}
	if n := proxy.Count("GET") - gets; n != 50 {
		t.Errorf("50 scrapes of a shared count sent %d GETs", n)
	}
}

func TestAnInstanceKnowsItsOwnTurnToCountAfterALostReply(t *testing.T) {
	t.Parallel()
	proxy := redistest.StartProxy(t, redistest.Start(t))
	reg := open(t, proxy)
	populate(t, reg)
	scrape, _ := attach(t, reg, time.Hour)
	dropped := proxy.DropReply(func(args []string) bool { return args[0] == "SET" }, nil)
	scrape().want(t, 1, "rollcall_logout_backlog")
	select {
	case <-dropped:
	default:
		t.Error("no reply was dropped")
	}
}

func wantNoGauges(t *testing.T, p page) {
	t.Helper()
	p.want(t, 0, "rollcall_stats_up")
	p.want(t, 1, "rollcall_ends_total") // the rest is still served
	for _, name := range []string{
		"rollcall_conversations_live", "rollcall_logout_backlog", "rollcall_logout_failing", "rollcall_logout_oldest_wait_seconds",
	} {
		if n, ok := p.sum(name); ok {
			t.Errorf("%s is reported as %v without Redis", name, n)
		}
	}
}

func TestAnOutageIsNotReportedAsZero(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	reg := open(t, server)
	scrape, _ := attach(t, reg, time.Hour)
	populate(t, reg)
	counted := func() bool { return scrape().is(1, "rollcall_logout_backlog") }
	testenv.Eventually(t, "the first count", counted)
	server.Pause(t)
	wantNoGauges(t, scrape())
	server.Resume(t)
	testenv.Eventually(t, "the gauges to return", counted)
}

func TestAMissingMasterGivesNoPartialCount(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, redistest.ClusterConfig{})
	reg := open(t, cluster)
	scrape, _ := attach(t, reg, time.Millisecond)
	populate(t, reg)
	testenv.Eventually(t, "the first count", func() bool { return scrape().is(2, "rollcall_conversations_live") })
	cluster.MasterOfSlot(t, 16383).Kill() // the shared count is on another
	var p page
	testenv.Eventually(t, "the count to fail", func() bool { p = scrape(); return p.is(0, "rollcall_stats_up") })
	wantNoGauges(t, p)
}

func TestAFullServerIsStillCounted(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.StartProxy(t, server)
	reg := open(t, proxy)
	scrape, _ := attach(t, reg, time.Hour)
	populate(t, reg)
	assert.OK(t, server.Admin().ConfigSet(t.Context(), "maxmemory", "1").Err())
	testenv.Eventually(t, "the count", func() bool { return scrape().is(1, "rollcall_logout_backlog") })
	before := proxy.Count("EVAL", "EVALSHA")
	scrape().want(t, 1, "rollcall_logout_backlog")
	if n := proxy.Count("EVAL", "EVALSHA") - before; n != 0 {
		t.Errorf("a second scrape ran %d scripts", n)
	}
}
