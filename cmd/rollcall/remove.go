package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/redisurl"
)

func (a *app) removeCommand() *cobra.Command {
	var yes bool
	cmd := &cobra.Command{
		Use: "group GROUP", Short: "Remove a group of listeners that is gone for good", Args: takes(1),
		Long: `Remove a group of listeners that is gone for good.

It gets no more logouts, and those that wait for it alone are dropped. Stop its
listeners first: one that runs enrols the group again.`,
		RunE: func(cmd *cobra.Command, args []string) error {
			g, err := queue.ParseGroup(args[0])
			if err != nil || args[0] == "" { // not quoted, as it may be a token
				return exitf(exitUsage, "a group's name has 1 to 64 of a-z, 0-9, '.', '_' and '-'")
			}
			return a.withStore(cmd.Context(), func(ctx context.Context, s *store.Store) error { return a.removeGroup(ctx, s, g, yes) })
		},
	}
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask first")
	return group("remove", "Remove a group of listeners, or a user's history", cmd, a.eraseCommand())
}

func (a *app) removeGroup(ctx context.Context, s *store.Store, g queue.Group, yes bool) error {
	if !yes {
		if err := a.confirmRemoval(ctx, s, g); err != nil {
			return err
		}
	}
	if err := checkStopped(ctx, s, g); err != nil {
		return err
	}
	dropped, err := queue.New(s).RemoveGroup(ctx, g)
	switch {
	case errors.Is(err, record.ErrNotFound):
		return noSuchGroup(ctx, s, g)
	case errors.Is(err, queue.ErrGroupIsBack):
		return fmt.Errorf("the group %s is still running, and has enrolled again; it has lost %s", g, plural(dropped, "logout"))
	case ctx.Err() != nil && err != nil:
		return exitf(exitInterrupted, "interrupted after dropping at least %d; run it again to finish", dropped)
	case err != nil:
		return fmt.Errorf("failed after dropping at least %d; it is safe to run again: %w", dropped, err)
	case a.json:
		a.out.json(struct {
			Dropped int `json:"dropped"`
		}{dropped})
	default:
		a.out.linef("Removed the group %s, and dropped %s.", g, plural(dropped, "logout"))
	}
	return nil
}

func noSuchGroup(ctx context.Context, s *store.Store, g queue.Group) error {
	return notFound(ctx, s, "no group %s, so nothing was removed; \"rollcall stats\" lists the groups", g)
}

func checkStopped(ctx context.Context, s *store.Store, g queue.Group) error {
	heartbeat, err := queue.New(s).Sweeper(g).Get(ctx)
	if heartbeat != "" {
		return fmt.Errorf("the group %s is still running and would enrol again, so nothing was removed; stop its listeners first", g)
	}
	return err
}

// hasQueued reports whether any logout is in a group's own queues.
func hasQueued(ctx context.Context, s *store.Store, g queue.Group) (bool, error) {
	found, errs := store.InParallel(ctx, store.Shards, func(ctx context.Context, shard uint8) (bool, error) {
		first, _, err := s.ReadScored(ctx, s.Keys.Of(shard, record.GroupDue, string(g)), "-inf", "+inf", "limit", 0, 1)
		if errors.Is(err, record.ErrDamaged) { // the removal deletes it
			return false, nil
		}
		return len(first) > 0, err
	})
	return slices.Contains(found, true), cmp.Or(errs...)
}

func (a *app) confirmRemoval(ctx context.Context, s *store.Store, g queue.Group) error {
	if err := checkStopped(ctx, s, g); err != nil {
		return err
	}
	stats, err := queue.New(s).Stats(ctx)
	if err != nil {
		return err
	}
	state := ""
	for _, listed := range stats.Groups {
		if listed.Group == g {
			state = fmt.Sprintf("was last seen %s ago, and has %s waiting", span(listed.Silence), plural(listed.Backlog, "logout"))
		}
	}
	if state == "" {
		if left, err := hasQueued(ctx, s, g); err != nil {
			return err
		} else if !left {
			return noSuchGroup(ctx, s, g)
		}
		state = "is not on the roster, and has logouts waiting"
	}
	return a.ask(ctx, fmt.Sprintf("The group %s, under the prefix %q on %s, %s. It will get no more.", g, a.prefix, redisurl.Redact(a.url), state),
		"Remove it?", "nothing was removed")
}
