package compat

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/internal/cli/doctor"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/suites/slow/compat/protocol"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func groupsLoseOnlyWhatItsListenerTakes(w upgrade) {
	events := make(chan registry.Ended, 8)
	var groups []*expiry.Listener
	for _, name := range []string{"billing", "chat"} {
		l := &expiry.Listener{Registry: w.reg, Group: name, Logout: func(_ context.Context, e registry.Ended) error {
			events <- e
			return nil
		}}
		must(w.T, l.Enrol(w.ctx))
		groups = append(groups, l)
	}
	end := func() *session {
		s := w.release.login(protocol.Request{Who: alice})
		w.release.do(protocol.Request{Op: protocol.End, ID: s.ID})
		return s
	}
	gets := func(l *expiry.Listener, s *session) {
		ctx, stop := context.WithCancel(w.ctx)
		var wg sync.WaitGroup
		wg.Go(func() { _ = l.Run(ctx) })
		defer func() { stop(); wg.Wait() }()
		testenv.Eventually(w, "a logout in "+l.Group, func() bool { return len(events) > 0 })
		e := <-events
		equal(w.T, "the logout in "+l.Group, fmt.Sprint(e.ID, e.Identity, e.DataLost), fmt.Sprint(s.ID, alice, false))
	}

	shared := end()
	gets(groups[0], shared)

	// Its listener takes an end that no group has seen, and leaves alone what waits for chat.
	taken := end()
	w.release.logsOut(registry.ReasonLogout, taken)
	gets(groups[1], shared)

	later := end()
	gets(groups[0], later)
	gets(groups[1], later)
	equal(w.T, "other logouts", len(events), 0)

	must(w.T, w.release.requests.Encode(protocol.Request{Op: protocol.Listen, Count: 1})) // until the test ends
	testenv.Eventually(w, "doctor to warn of its listener", func() bool {
		findings, err := doctor.Examine(w.ctx, doctor.Config{URL: w.url, Prefix: port.MeterOf(w.reg).Prefix(), Timeout: testenv.Patience})
		must(w.T, err)
		return slices.ContainsFunc(findings, func(f doctor.Finding) bool {
			return f.Status == doctor.Warn && strings.Contains(f.Detail, "the first release")
		})
	})
}
