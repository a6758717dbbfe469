package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rollcall/rollcall/cmd/internal/doctor"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/redisurl"
)

func (a *app) revokeCommand() *cobra.Command {
	conversation := &cobra.Command{
		Use: "conversation ID", Short: "Revoke one conversation", Args: takes(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			id, err := a.conversationID(args[0])
			if err != nil {
				return err
			}
			return a.withStore(cmd.Context(), func(ctx context.Context, s *store.Store) error { return a.revokeConversation(ctx, s, id) })
		},
	}

	var except []string
	var forget, yes bool
	user := &cobra.Command{
		Use: "user USER", Aliases: []string{"identity"}, Short: "Revoke all of a user's conversations", Args: takes(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			user, err := a.userID(args[0])
			if err != nil {
				return err
			}
			spared := make([]record.ID, len(except))
			for i, arg := range except {
				if spared[i], err = a.conversationID(arg); err != nil {
					return err
				}
			}
			return a.withStore(cmd.Context(), func(ctx context.Context, s *store.Store) error { return a.revokeUser(ctx, s, user, spared, forget) })
		},
	}
	user.Flags().StringArrayVar(&except, "except", nil, "leave the conversation with this `ID`; may be repeated")
	user.Flags().BoolVar(&forget, "forget", false, "also remove an identity that is kept without conversations, or is damaged")
	a.addQuotedFlag(user)

	tagged := &cobra.Command{
		Use: "tag TAG", Short: "Revoke the conversations and pending logins that have a tag", Args: takes(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			tag, err := a.tag(args[0])
			if err != nil {
				return err
			}
			return a.withStore(cmd.Context(), func(ctx context.Context, s *store.Store) error { return a.revokeTagged(ctx, s, tag) })
		},
	}
	a.addQuotedFlag(tagged)

	everyone := &cobra.Command{
		Use: "everyone", Aliases: []string{"all"}, Short: "Revoke every conversation, anonymous ones too", Args: takes(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.withStore(cmd.Context(), func(ctx context.Context, s *store.Store) error { return a.revokeEveryone(ctx, s, yes) })
		},
	}
	everyone.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask first")

	cmd := group("revoke", "End one conversation, a user's, everyone's or a tag's", conversation, user, everyone, tagged)
	cmd.Long = cmd.Short + `.

The end is final at once, on every instance, and the app's listeners run the
logouts with the reason "revoked". Their cause names your account and host.
Nothing stops the user from logging in again.`
	cmd.PersistentFlags().IntVar(&a.replicas, "wait-replicas", 0, "succeed only once `N` replicas have the change")
	a.addCauseFlags(cmd.PersistentFlags())
	cmd.PersistentPreRunE = func(*cobra.Command, []string) error { return a.readCause() }
	return cmd
}

// printRevoked says what ended. With recorded, the revocation also holds for the sessions of
// another library that are not adopted yet.
func (a *app) printRevoked(n int, whose string, recorded bool) {
	if a.json {
		a.out.json(struct {
			Revoked  int  `json:"revoked"`
			Recorded bool `json:"recorded,omitempty"`
		}{n, recorded})
		return
	}
	a.out.linef("Revoked %s%s.", plural(n, "conversation"), whose)
	if recorded {
		a.out.linef("Recorded the revocation: old sessions%s will not be adopted.", whose)
	}
}

// wasRecorded follows a revocation of users in a shard. If it cannot tell, the command claims nothing.
func wasRecorded(ctx context.Context, s *store.Store, shard uint8) bool {
	keeps, err := s.KeepsRevocations(ctx, shard)
	return err == nil && keeps
}

// unfinished is the error of a revocation that may have been carried out in part.
func (a *app) unfinished(ctx context.Context, n int, err error) error {
	switch {
	case ctx.Err() != nil:
		return exitf(exitInterrupted, "interrupted after revoking at least %d; run it again to finish", n)
	case record.Unreadable(err):
		return exitf(exitIncomplete, "revoked %d, and could not revoke the rest: %v", n, err)
	case a.replicas > 0:
		return fmt.Errorf("revoked at least %d, but %s did not confirm it; it is safe to run again: %w", n, plural(a.replicas, "replica"), err)
	}
	return fmt.Errorf("failed after revoking at least %d; it is safe to run again: %w", n, err)
}

func (a *app) revokeConversation(ctx context.Context, s *store.Store, id record.ID) error {
	r, err := s.ReadHead(ctx, id)
	if errors.Is(err, record.ErrNotFound) {
		return notFound(ctx, s, "no conversation %s: it has ended, or never was", id)
	} else if err != nil {
		return err
	}
	switch ended, err := s.EndRead(ctx, r, record.Revoked, a.cause); {
	case err != nil:
		return a.unfinished(ctx, 0, err)
	case ended:
		a.printRevoked(1, " of "+userName(r.User), false)
	default:
		a.printRevoked(0, ": it had already ended", false)
	}
	return nil
}

func (a *app) revokeUser(ctx context.Context, s *store.Store, user string, spared []record.ID, forget bool) error {
	_, missing := s.Identity(ctx, user)
	n, err := s.EndUser(ctx, user, spared, forget, a.cause)
	if errors.Is(err, record.ErrDamaged) && !forget {
		err = fmt.Errorf("%w; --forget removes it, and the conversations end at their next renewal", err)
	}
	if err != nil {
		return a.unfinished(ctx, n, err)
	}
	recorded := wasRecorded(ctx, s, record.ShardOf(user))
	if n == 0 && !recorded && errors.Is(missing, record.ErrNotFound) { // a misspelled name must not pass for a revocation
		return notFound(ctx, s, "user %s is not logged in, so nothing was revoked; user IDs are matched exactly", stored(user))
	}
	a.printRevoked(n, " of "+userName(user), recorded)
	return nil
}

func (a *app) revokeTagged(ctx context.Context, s *store.Store, tag string) error {
	n, err := s.EndTagged(ctx, tag, a.cause)
	if err != nil {
		return a.unfinished(ctx, n, err)
	}
	recorded := wasRecorded(ctx, s, 0)
	if n == 0 && !recorded { // a misspelled tag must not pass for a revocation
		return notFound(ctx, s, "no live conversation has the tag %s, so nothing was revoked; tags are matched exactly", stored(tag))
	}
	a.printRevoked(n, " with the tag "+stored(tag), recorded)
	return nil
}

func (a *app) revokeEveryone(ctx context.Context, s *store.Store, yes bool) error {
	// With --yes the walk comes first: it finds what the check of the prefix can miss.
	if !yes {
		if err := a.confirm(ctx, s); err != nil {
			return err
		}
	}
	count, stop := a.console.progress("revoked")
	n, err := s.EndAll(ctx, a.cause, func(ended int) { count.Store(int64(ended)) })
	stop()
	if err != nil {
		return a.unfinished(ctx, n, err)
	}
	if n == 0 {
		if err := doctor.CheckPrefix(ctx, s); err != nil {
			return err
		}
	}
	a.printRevoked(n, "", wasRecorded(ctx, s, 0))
	return nil
}

func (a *app) confirm(ctx context.Context, s *store.Store) error {
	stats, err := queue.New(s).Stats(ctx)
	if err == nil && stats.Live == 0 {
		err = doctor.CheckPrefix(ctx, s)
	}
	if err != nil {
		return err
	}
	return a.ask(ctx, fmt.Sprintf("This ends %s of users, and every anonymous one, under the prefix %q on %s.",
		plural(stats.Live, "conversation"), a.prefix, redisurl.Redact(a.url)), "Revoke everyone?", "nothing was revoked")
}
