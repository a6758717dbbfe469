package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/spf13/cobra"

	"github.com/rollcall/rollcall/cmd/internal/doctor"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

func (a *app) watchCommand() *cobra.Command {
	var user string
	var count int
	cmd := &cobra.Command{
		Use: "watch", Short: "Print conversations as they end", Args: takes(0),
		Long: `Print conversations as they end, until Ctrl-C.

It only overhears: the app's listeners still get every event. An expiry shows
when a listener finds it. Wherever ends may have been missed, a line says so.`,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if count < 0 {
				return exitf(exitUsage, "--count must not be negative")
			}
			if cmd.Flags().Changed("user") {
				if user, err = a.userID(user); err != nil {
					return err
				}
			}
			return a.withStore(cmd.Context(), func(ctx context.Context, s *store.Store) error { return a.watch(ctx, s, user, count) })
		},
	}
	cmd.Flags().StringVar(&user, "user", "", "only this user's")
	cmd.Flags().IntVar(&count, "count", 0, "exit after `N` ends (default: never)")
	a.addQuotedFlag(cmd)
	return cmd
}

func (a *app) watch(ctx context.Context, s *store.Store, user string, count int) error {
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	f, started := &feed{ready: make(chan struct{}, 1), limit: watchBuffer}, make(chan error, 1)
	var first sync.Once
	wg.Go(func() {
		s.SubscribeEnds(ctx, link.Subscription{
			Ping: watchPing,
			State: func(err error) {
				first.Do(func() { started <- err })
				f.state(err)
			},
			Message: func(_, message string) {
				if end, ok := record.ParseEnd(message); ok && (user == "" || end.User == user) {
					f.end(end)
				}
			},
		})
	})
	select {
	case <-ctx.Done():
		return nil
	case err := <-started:
		if err != nil {
			return cannotSubscribe(err)
		}
	}
	a.console.notef("watching the prefix %q; Ctrl-C stops", a.prefix)
	wg.Go(func() {
		if unused, ok := errors.AsType[*doctor.UnusedError](doctor.CheckPrefix(ctx, s)); ok {
			a.console.notef("%v; check --prefix and --redis", unused)
		}
	})

	for seen := 0; a.out.err == nil; {
		select {
		case <-ctx.Done():
			return nil
		case <-f.ready:
		}
		for _, e := range f.take() {
			a.printEvent(e)
			if redis.IsPermissionError(e.err) {
				return cannotSubscribe(e.err)
			}
			if e.Event == "end" {
				if seen++; seen == count {
					return nil
				}
			}
		}
	}
	return a.out.err
}

func cannotSubscribe(err error) error {
	return fmt.Errorf("cannot subscribe: %w; \"rollcall doctor\" says more", err)
}

func (a *app) printEvent(e event) {
	switch {
	case a.json:
		a.out.json(e)
	case e.Event == "gap":
		a.out.linef("%s  GAP       ends since %s may be missing: %s", timestamp(e.Time), timestamp(e.Since), e.Cause)
	case e.Event == "resumed":
		a.out.linef("%s  RESUMED   after a gap of up to %s", timestamp(e.Time), span(e.Time.Sub(e.Since)+time.Second))
	default:
		a.out.linef("%s  %-8s  %s  %s", timestamp(e.Time), e.Reason, e.ID, userName(e.User))
	}
}
