package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rollcall/rollcall/cmd/internal/serve"
	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/registry"
)

func (a *app) historyCommand() *cobra.Command {
	var trail bool
	cmd := &cobra.Command{
		Use: "history USER", Short: "Show when and from where a user was logged in, and who ended it", Args: takes(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.withHistory(cmd.Context(), args[0], func(ctx context.Context, s *store.Store, log *history.Log, user string) error {
				return a.showHistory(ctx, s, log, user, trail)
			})
		},
	}
	cmd.Long = cmd.Short + `.

Ended conversations are there only if the app runs package history, or "rollcall
serve" has --history. If the app has a key ring, set $ROLLCALL_KEYS as for serve.`
	cmd.Flags().BoolVar(&trail, "trail", false, "show each device, step-up, change of roles and impersonation, by time")
	a.addQuotedFlag(cmd)
	return cmd
}

func (a *app) eraseCommand() *cobra.Command {
	var yes bool
	cmd := &cobra.Command{
		Use: "history USER", Short: "Erase the history of a user's ended conversations", Args: takes(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.withHistory(cmd.Context(), args[0], func(ctx context.Context, s *store.Store, log *history.Log, user string) error {
				return a.eraseHistory(ctx, s, log, user, yes)
			})
		},
	}
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask first")
	a.addQuotedFlag(cmd)
	return cmd
}

// withHistory is withStore for a command that needs a registry too, and so the app's keys.
func (a *app) withHistory(ctx context.Context, arg string, f func(context.Context, *store.Store, *history.Log, string) error) error {
	user, err := a.userID(arg)
	if err != nil {
		return err
	}
	ring, err := serve.Environment(a.getenv).KeyRing()
	if err != nil {
		return exitf(exitUsage, "%v", err)
	}
	return a.withStore(ctx, func(ctx context.Context, s *store.Store) error {
		roster, err := queue.New(s).Roster(ctx)
		if err != nil {
			return err
		}
		group, kept := roster.Find(history.Group)
		if !kept {
			a.console.notef("no history is being kept under the prefix %q, so conversations that have ended may be missing", a.prefix)
		}
		reg, err := registry.New(a.client, registry.Config{
			Prefix: a.prefix, OpTimeout: a.timeout, Retention: group.Retention, KeyRing: ring, InsecureAcceptUnencrypted: true,
			Logger: slog.New(skipHandler{slog.DiscardHandler, a}),
		})
		if err != nil {
			return err
		}
		log, err := history.New(reg, a.client, history.Config{})
		if err != nil {
			return err
		}
		return f(ctx, s, log, user)
	})
}

func (a *app) showHistory(ctx context.Context, s *store.Store, log *history.Log, user string, trail bool) error {
	entries, err := log.User(ctx, user)
	switch {
	case errors.Is(err, registry.ErrUnavailable):
		return err
	case errors.Is(err, registry.ErrSealed):
		err = exitf(exitIncomplete, "%v; give the app's keys in $ROLLCALL_KEYS", err)
	case err != nil:
		err = exitf(exitIncomplete, "%v", err)
	case len(entries) == 0:
		return notFound(ctx, s, "user %s has no history; user IDs are matched exactly", stored(user))
	}
	switch {
	case a.json:
		a.out.json(viewEntries(entries))
	case trail:
		a.printTrails(entries)
	default:
		a.printEntries(entries)
	}
	if !a.json && slices.ContainsFunc(entries, func(e history.Entry) bool { return e.Dropped }) {
		a.console.notef("a trail that is marked with * was full, and lacks some devices or events")
	}
	return err
}

func (a *app) eraseHistory(ctx context.Context, s *store.Store, log *history.Log, user string, yes bool) error {
	entries, unread := log.User(ctx, user)
	if errors.Is(unread, registry.ErrUnavailable) {
		return unread
	}
	ended := len(slices.DeleteFunc(slices.Clone(entries), func(e history.Entry) bool { return e.Reason == "" }))
	if ended == 0 && unread == nil { // a misspelled name must not pass for an erasure
		return notFound(ctx, s, "user %s has no ended conversation on record, so nothing was erased; user IDs are matched exactly", stored(user))
	}
	if !yes {
		if err := a.ask(ctx, fmt.Sprintf("This erases the history of %s under the prefix %q.", stored(user), a.prefix), "Erase it?", "nothing was erased"); err != nil {
			return err
		}
	}
	if err := log.Erase(ctx, user); err != nil {
		return fmt.Errorf("it is safe to run again: %w", err)
	}
	if live := len(entries) - ended; a.json {
		a.out.json(struct {
			Live int `json:"live"`
		}{live})
	} else if a.out.linef("Erased the history of %s.", stored(user)); live > 0 {
		a.console.notef("%s still live, and will be on record after that; revoke the user first", plural(live, "conversation"))
	}
	return nil
}

func markedID(e history.Entry) string {
	if e.Dropped {
		return string(e.ID) + "*"
	}
	return string(e.ID)
}

func outcome(e history.Entry) string {
	text := cmp.Or(string(e.Reason), "live")
	switch {
	case e.Pending:
		return text + ", no second factor"
	case e.Actor != "":
		return text + ", impersonated by " + stored(e.Actor)
	case e.DataLost:
		return text + ", data lost"
	}
	return text
}

func (a *app) printEntries(entries []history.Entry) {
	rows := [][]string{{"ID", "STARTED", "ENDED", "REASON", "BY", "ADDRESSES", "DEVICE", "NOTE"}}
	for _, e := range entries {
		var addresses []string
		var device string
		for _, d := range e.Devices {
			if device = cmp.Or(device, d.Name, d.UserAgent); d.Address != "" && !slices.Contains(addresses, d.Address) {
				addresses = append(addresses, d.Address)
			}
		}
		rows = append(rows, []string{
			markedID(e), timestampOrNone(e.Started), timestampOrNone(e.Ended), outcome(e), optional(e.Cause.By),
			storedList(addresses), clip(optional(device), 40), optional(e.Cause.Note),
		})
	}
	a.out.table(rows)
}

// printTrails keeps each conversation's lines together, oldest first.
func (a *app) printTrails(entries []history.Entry) {
	rows := [][]string{{"ID", "TIME", "WHAT", "DETAILS"}}
	for _, e := range entries {
		first := len(rows)
		add := func(time, what string, details ...string) {
			rows = append(rows, []string{markedID(e), time, what, cmp.Or(strings.Join(slices.DeleteFunc(details, func(s string) bool { return s == "" }), "  "), none)})
		}
		add(timestampOrNone(e.Started), "login")
		for _, d := range e.Devices {
			add(timestamp(d.FirstSeen), "device", labelled("from", d.Address), labelled("named", d.Name), labelled("with", d.UserAgent))
		}
		for _, event := range e.Events {
			add(timestamp(event.At), stored(string(event.Kind)), labelledList("methods", event.Methods), labelledList("gained", rightsList(event.Gained)),
				labelledList("lost", rightsList(event.Lost)), labelled("as", event.User), labelled("by", event.Cause.By), labelled("note", event.Cause.Note))
		}
		if e.Reason != "" {
			add(timestamp(e.Ended), "end", outcome(e), labelled("by", e.Cause.By), labelled("note", e.Cause.Note))
		}
		slices.SortStableFunc(rows[first:], func(a, b []string) int { return cmp.Compare(a[1], b[1]) })
	}
	a.out.table(rows)
}

func labelled(label, value string) string {
	if value == "" {
		return ""
	}
	return label + " " + stored(value)
}

func labelledList(label string, values []string) string {
	if len(values) == 0 {
		return ""
	}
	return label + " " + storedList(values)
}

func rightsList(r registry.Rights) []string {
	v := viewRights(r)
	return append(v.Roles, v.Memberships...)
}
