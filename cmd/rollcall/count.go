package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rollcall/rollcall/internal/store"
)

func (a *app) countCommand() *cobra.Command {
	users := &cobra.Command{
		Use: "users", Short: "Count the users who are online", Args: takes(0),
		Long: "Count the users who are online.\n\nA pending login does not count, and nor does being impersonated.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.count(cmd.Context(), func(ctx context.Context, s *store.Store) (int, error) { return s.CountUsers(ctx) })
		},
	}
	tagged := &cobra.Command{
		Use: "tag TAG", Short: "Count the live conversations that have a tag", Args: takes(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			tag, err := a.tag(args[0])
			if err != nil {
				return err
			}
			return a.count(cmd.Context(), func(ctx context.Context, s *store.Store) (int, error) { return s.CountTagged(ctx, tag) })
		},
	}
	a.addQuotedFlag(tagged)
	return group("count", "Count the users online, or a tag's conversations", users, tagged)
}

func (a *app) count(ctx context.Context, count func(context.Context, *store.Store) (int, error)) error {
	return a.withStore(ctx, func(ctx context.Context, s *store.Store) error {
		n, err := count(ctx, s)
		if err == nil {
			err = a.checkEmpty(ctx, s, n)
		}
		switch {
		case err != nil:
			return err
		case a.json:
			a.out.json(struct {
				Count int `json:"count"`
			}{n})
		default:
			a.out.linef("%d", n)
		}
		return nil
	})
}
