package doctor

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/rollcall/rollcall/internal/cli/redisurl"
	"github.com/rollcall/rollcall/internal/core/format"
	"github.com/rollcall/rollcall/internal/core/link"
	"github.com/rollcall/rollcall/internal/core/store"
)

const (
	// overdue is well past a default lease and the longest pause between retries.
	overdue = 2 * time.Minute
	// handover is how long it may take, by default, for a listener to start sweeping.
	handover = 1500 * time.Millisecond
)

type logoutReport struct {
	report
	// signless is set if the finding rests only on a missing heartbeat.
	signless bool
}

// serverIsFull withdraws such a finding, as a listener cannot write the heartbeat then.
func (r *logoutReport) serverIsFull() {
	if r.signless {
		r.findings = nil
		r.add("logouts", Unknown, mendFirst, "could not check: none is overdue, and a listener leaves no sign on a full server")
	}
}

const mendFirst = "Mend the findings above, and run doctor again."

func (r *logoutReport) checkLogouts(ctx context.Context, cfg Config) {
	if err := r.judgeLogouts(ctx, cfg); err != nil {
		r.add("logouts", Unknown, mendFirst, "could not check: %s", cause(err))
	}
}

func (r *logoutReport) judgeLogouts(ctx context.Context, cfg Config) error {
	const check = "logouts"
	connecting, cancel := context.WithTimeout(ctx, cfg.Timeout)
	defer cancel()
	client, err := redisurl.Connect(connecting, cfg.URL)
	if err != nil {
		return err
	}
	defer client.Close()
	s, err := store.New(client, store.Config{Prefix: cfg.Prefix, OpTimeout: cfg.Timeout, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}

	before, err := s.Stats(ctx)
	if err != nil {
		return err
	}
	listening, err := awaitListener(ctx, s)
	if err != nil {
		return err
	}
	now := before
	if !listening {
		if now, err = s.Stats(ctx); err != nil {
			return err
		}
		r.signless = before.Backlog == 0 && now.Failing == 0 && now.Stuck == 0
		if unused, ok := errors.AsType[*UnusedError](CheckPrefix(ctx, s)); ok {
			r.add(check, Fail, "Give the app's Config.Prefix as --prefix, and its database in the URL. If the app has never run, start it.", "%s", unused)
			return nil
		}
	}

	const start = "Run an expiry.Listener in every instance. If they run, their handlers are all busy, or their log says why they cannot work."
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
	case !listening && now.Backlog < before.Backlog: // a listener with no free handler leaves the heartbeat alone
		r.add(check, Warn, keepUp, "the listeners are working off a backlog of %d; the oldest has waited %v", now.Backlog, waited)
	case !listening && before.Backlog > 0:
		r.add(check, Fail, start, "no listener is at work; %d waiting, the oldest for %v", now.Backlog, waited)
	case !listening:
		r.add(check, Warn, start, "no listener is at work, though no logout is overdue yet")
	case now.Oldest > overdue:
		r.add(check, Fail, keepUp, "a listener is at work, but of %d waiting, the oldest has waited %v", now.Backlog, waited)
	default:
		r.ok(check, "a listener is at work; %d yet to end, %d waiting", now.Live, now.Backlog)
	}
	return nil
}

// awaitListener reports whether a listener sweeps, or soon starts to.
func awaitListener(ctx context.Context, s *store.Store) (bool, error) {
	for start := time.Now(); ; {
		heartbeat, err := s.Sweeper(format.DefaultGroup).Get(ctx)
		if heartbeat != "" || err != nil || time.Since(start) > handover || !link.Sleep(ctx, 100*time.Millisecond) {
			return heartbeat != "", err
		}
	}
}
