package main

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rollcall/rollcall/cmd/internal/doctor"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

func (a *app) listCommand() *cobra.Command {
	var user, tag string
	var limit int
	conversations := &cobra.Command{
		Use: "conversations", Aliases: []string{"conversation"}, Short: "List live conversations, by user and then oldest first", Args: takes(0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if cmd.Flags().Changed("user") {
				if user, err = a.userID(user); err != nil {
					return err
				}
			}
			if cmd.Flags().Changed("tag") {
				if tag, err = a.tag(tag); err != nil {
					return err
				}
			}
			return a.withStore(cmd.Context(), func(ctx context.Context, s *store.Store) error {
				return a.listConversations(ctx, s, user, tag, limit)
			})
		},
	}
	conversations.Flags().StringVar(&user, "user", "", "only this user's, which needs no walk of the keys")
	conversations.Flags().StringVar(&tag, "tag", "", "only those with this tag, which needs no walk of the keys")
	a.addQuotedFlag(conversations)
	identities := &cobra.Command{
		Use: "identities", Aliases: []string{"identity", "users"}, Short: "List the users who are logged in", Args: takes(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.withStore(cmd.Context(), func(ctx context.Context, s *store.Store) error { return a.listIdentities(ctx, s, limit) })
		},
	}
	cmd := group("list", "List conversations or identities", conversations, identities)
	cmd.PersistentFlags().IntVar(&limit, "limit", 0, "stop at the first `N` that are found (default: all)")
	cmd.PersistentPreRunE = func(*cobra.Command, []string) error {
		if limit < 0 {
			return exitf(exitUsage, "--limit must not be negative")
		}
		return nil
	}
	return cmd
}

// gather reads a whole walk before anything is printed, so that a failure
// halfway cannot pass for a short list.
func gather[T, V any](a *app, walk iter.Seq2[T, error], limit int, view func(T) V) ([]V, error) {
	count, stop := a.console.progress("found")
	defer stop()
	views := []V{}
	for item, err := range walk {
		switch {
		case record.Unreadable(err):
			a.skip(err)
		case err != nil:
			return nil, err
		case limit > 0 && len(views) == limit:
			a.console.notef("stopped at --limit %d; there are more", limit)
			return views, nil
		default:
			views = append(views, view(item))
			count.Add(1)
		}
	}
	return views, nil
}

// recordsOf walks one user's conversations: those with the tag, unless that is empty.
func recordsOf(ctx context.Context, s *store.Store, user, tag string) iter.Seq2[*record.Record, error] {
	return func(yield func(*record.Record, error) bool) {
		records, err := s.List(ctx, user)
		if err != nil && !yield(nil, err) {
			return
		}
		for _, r := range records {
			if (tag == "" || slices.Contains(r.Grant.Tags.List(), tag)) && !yield(r, nil) {
				return
			}
		}
	}
}

// checkEmpty fails if a list of n is empty only because the prefix is wrong.
func (a *app) checkEmpty(ctx context.Context, s *store.Store, n int) error {
	if n > 0 || a.unreadable.Load() > 0 {
		return nil
	}
	return doctor.CheckPrefix(ctx, s)
}

func (a *app) listConversations(ctx context.Context, s *store.Store, user, tag string, limit int) error {
	walk := s.Records(ctx)
	if user != "" {
		walk = recordsOf(ctx, s, user, tag)
	} else if tag != "" {
		walk = s.Tagged(ctx, tag, "")
	}
	views, err := gather(a, admitted(ctx, s, walk), limit, viewConversation)
	if err == nil {
		err = a.checkEmpty(ctx, s, len(views))
	}
	if err != nil {
		return err
	}
	slices.SortFunc(views, func(a, b conversationView) int {
		return cmp.Or(cmp.Compare(a.User, b.User), a.Created.Compare(b.Created), cmp.Compare(a.ID, b.ID))
	})
	switch {
	case a.json:
		a.out.json(views)
	case len(views) == 0:
		a.console.notef("no live conversations")
	default:
		a.printConversations(views)
	}
	return nil
}

func (a *app) printConversations(views []conversationView) {
	rows := [][]string{{"ID", "USER", "AGE", "IDLE", "EXPIRES IN", "ADDRESS", "DEVICE"}}
	for _, v := range views {
		rows = append(rows, []string{
			string(v.ID), userName(v.User), span(v.now.Sub(v.Created)), span(v.now.Sub(v.LastSeen)), span(v.Expires.Sub(v.now)),
			clip(optional(v.Device.Address), 48), clip(optional(cmp.Or(v.Device.Name, v.Device.UserAgent)), 40),
		})
	}
	if slices.ContainsFunc(views, func(v conversationView) bool { return v.Actor != nil }) {
		rows[0] = slices.Insert(rows[0], 2, "ACTOR")
		for i, v := range views {
			actor := none
			if v.Actor != nil {
				actor = stored(v.Actor.User)
			}
			rows[i+1] = slices.Insert(rows[i+1], 2, actor)
		}
	}
	a.out.table(rows)
}

func optional(s string) string {
	if s == "" {
		return none
	}
	return stored(s)
}

func (a *app) listIdentities(ctx context.Context, s *store.Store, limit int) error {
	views, err := gather(a, s.Identities(ctx), limit, viewIdentity)
	if err == nil {
		err = a.checkEmpty(ctx, s, len(views))
	}
	if err != nil {
		return err
	}
	slices.SortFunc(views, func(a, b identityView) int { return cmp.Compare(a.User, b.User) })
	switch {
	case a.json:
		a.out.json(views)
	case len(views) == 0:
		a.console.notef("nobody is logged in")
	default:
		rows := [][]string{{"USER", "ROLES", "MEMBERSHIPS"}}
		for _, v := range views {
			rows = append(rows, []string{userName(v.User), clip(storedList(v.Roles), 40), clip(storedList(v.Memberships), 60)})
		}
		a.out.table(rows)
	}
	return nil
}
