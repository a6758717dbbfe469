package doctor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/store"
)

const (
	// overdue is well past a default lease and the longest pause between retries.
	overdue = 2 * time.Minute
	// handover is how long it may take for a listener to store a heartbeat.
	handover = 2 * time.Second
)

const logoutCheck = "logouts"

type logoutReport struct {
	report
	// signless are the findings that rest only on a missing heartbeat.
	signless []int
}

// serverIsFull withdraws those, as a listener cannot write the heartbeat then.
func (r *logoutReport) serverIsFull() {
	for _, i := range r.signless {
		f := &r.findings[i]
		f.Status, f.Mend, f.Detail = Unknown, mendFirst, about(f.Group)+"could not check: none is overdue, and a listener leaves no sign on a full server"
	}
}

func about(group string) string {
	if group == "" {
		return ""
	}
	return "group " + group + ": "
}

const mendFirst = "Mend the findings above, and run doctor again."

func (r *logoutReport) checkLogouts(ctx context.Context, cfg Config) {
	if err := withStore(ctx, cfg, r.judgeLogouts); err != nil {
		r.add(logoutCheck, Unknown, mendFirst, "could not check: %s", cause(err))
	}
}

func (r *logoutReport) judgeLogouts(ctx context.Context, s *store.Store) error {
	before, err := queue.New(s).Stats(ctx)
	if err != nil {
		return err
	}
	listening, err := awaitListeners(ctx, s, groupsOf(before))
	if err != nil {
		return err
	}
	now, err := queue.New(s).Stats(ctx)
	if err != nil {
		return err
	}
	if len(listening) == 0 {
		if unused, ok := errors.AsType[*UnusedError](CheckPrefix(ctx, s)); ok {
			r.signless = []int{0}
			r.add(logoutCheck, Fail, "Give the app's Config.Prefix as --prefix, and its database in the URL. If the app has never run, start it.", "%s", unused)
			return nil
		}
	}

	backlogs, groups := map[queue.Group]int64{}, groupsOf(now)
	for _, g := range groupsOf(before) {
		backlogs[g.Group] = g.Backlog
	}
	for _, g := range groups {
		if !r.judgeLapse(g, listening[g.Group]) {
			if !listening[g.Group] && backlogs[g.Group] == 0 && g.Failing == 0 && g.Stuck == 0 {
				r.signless = append(r.signless, len(r.findings))
			}
			r.judgeWork(g, now.Live, backlogs[g.Group], listening[g.Group])
		}
		if f := &r.findings[len(r.findings)-1]; g.Group != queue.DefaultGroup || len(groups) > 1 && !g.Seen.IsZero() {
			f.Group, f.Detail = string(g.Group), about(string(g.Group))+f.Detail
		}
	}
	return nil
}

// judgeWork adds one finding on a group, whose backlog was earlier a moment ago.
func (r *report) judgeWork(now queue.GroupStats, live, earlier int64, listening bool) {
	const check = logoutCheck
	start, absence := "Run an expiry.Listener in every instance. If they run, their handlers are all busy, or their log says why they cannot work.", ""
	if !now.Seen.IsZero() {
		start += " If the service is gone for good, run: rollcall remove group " + string(now.Group)
		absence = fmt.Sprintf("; last seen %v ago, and it lapses in %v", now.Silence.Round(time.Second), now.Left().Round(time.Second))
	}
	const readLog = "Search the app's log for \"a logout failed\", which gives the handler's error."
	const keepUp = "Make the Logout handler quicker, or raise Listener.Concurrency."
	waited := now.Oldest.Round(time.Second)
	const setTimeout = "Search the app's log for \"is stuck\", and see what that handler waits for. Listener.Timeout cancels it, to be retried."
	switch {
	case now.Stuck > 0 && now.Oldest > overdue:
		r.add(check, Fail, setTimeout, "%d stuck in the handler, of %d waiting; the oldest has waited %v", now.Stuck, now.Backlog, waited)
	case now.Stuck > 0:
		r.add(check, Warn, setTimeout, "%d stuck in the handler, of %d waiting; the oldest has waited %v", now.Stuck, now.Backlog, waited)
	case now.Failing > 0 && now.Oldest > overdue:
		r.add(check, Fail, readLog, "%d failing, of %d waiting; the oldest has waited %v", now.Failing, now.Backlog, waited)
	case now.Failing > 0:
		r.add(check, Warn, readLog, "%d failing, of %d waiting; the oldest has waited %v", now.Failing, now.Backlog, waited)
	case !listening && now.Backlog < earlier: // a listener with no free handler leaves the heartbeat alone
		r.add(check, Warn, keepUp, "the listeners are working off a backlog of %d; the oldest has waited %v", now.Backlog, waited)
	case !listening && earlier > 0:
		r.add(check, Fail, start, "no listener is at work; %d waiting, the oldest for %v%s", now.Backlog, waited, absence)
	case !listening:
		r.add(check, Warn, start, "no listener is at work, though no logout is overdue yet%s", absence)
	case now.Oldest > overdue:
		r.add(check, Fail, keepUp, "a listener is at work, but of %d waiting, the oldest has waited %v", now.Backlog, waited)
	default:
		r.ok(check, "a listener is at work; %d yet to end, %d waiting", live, now.Backlog)
	}
}

// awaitListeners returns the groups that a listener leads, or soon starts to.
func awaitListeners(ctx context.Context, s *store.Store, groups []queue.GroupStats) (map[queue.Group]bool, error) {
	listening := map[queue.Group]bool{}
	for start := time.Now(); ; {
		missing := false
		for _, g := range groups {
			if listening[g.Group] {
				continue
			}
			switch heartbeat, err := queue.New(s).Sweeper(g.Group).Get(ctx); {
			case err != nil:
				return nil, err
			case heartbeat != "":
				listening[g.Group] = true
			case !g.Lapsed:
				missing = true
			}
		}
		if !missing || time.Since(start) > handover || !link.Sleep(ctx, 100*time.Millisecond) {
			return listening, nil
		}
	}
}
