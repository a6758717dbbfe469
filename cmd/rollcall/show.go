package main

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

func (a *app) showCommand() *cobra.Command {
	var values bool
	conversation := &cobra.Command{
		Use: "conversation ID", Short: "Show one conversation, without renewing it", Args: takes(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			id, err := a.conversationID(args[0])
			if err != nil {
				return err
			}
			return a.withStore(cmd.Context(), func(ctx context.Context, s *store.Store) error { return a.showConversation(ctx, s, id, values) })
		},
	}
	conversation.Flags().BoolVar(&values, "values", false, "show attribute values and Subject data, which may be secrets")
	identity := &cobra.Command{
		Use: "identity USER", Aliases: []string{"user"}, Short: "Show a user's identity and conversations", Args: takes(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			user, err := a.userID(args[0])
			if err != nil {
				return err
			}
			return a.withStore(cmd.Context(), func(ctx context.Context, s *store.Store) error { return a.showIdentity(ctx, s, user) })
		},
	}
	a.addQuotedFlag(identity)
	return group("show", "Show one conversation or identity", conversation, identity)
}

type detailView struct {
	conversationView
	Live          bool            `json:"live"`
	Pending       bool            `json:"pending"`
	Reason        record.Reason   `json:"reason,omitempty"`
	Cause         causeView       `json:"cause,omitzero"`
	Roles         []string        `json:"roles"`
	Memberships   []string        `json:"memberships"`
	OwnRoles      bool            `json:"own_roles"`
	Class         string          `json:"class,omitempty"`
	Tags          []string        `json:"tags"`
	TagsQuoted    []string        `json:"tags_quoted,omitempty"`
	Authenticated time.Time       `json:"authenticated,omitzero"`
	Methods       []methodView    `json:"methods"`
	Subject       *subjectView    `json:"subject,omitempty"`
	Attributes    []attributeView `json:"attributes"`
}

func (a *app) showConversation(ctx context.Context, s *store.Store, id record.ID, values bool) error {
	r, err := s.Read(ctx, id)
	if errors.Is(err, record.ErrNotFound) {
		return notFound(ctx, s, "no conversation %s: it has ended, or never was", id)
	} else if err != nil {
		return err
	}
	_, ended, err := s.ReadParent(ctx, &r.Head)
	if err != nil {
		return err
	}
	who, pending := viewIdentity(r.Grant.Rights.Of(r.User)), r.Class == record.Pending
	v := detailView{
		conversationView: viewConversation(r), Live: ended == "" && !pending, Pending: pending, Reason: ended, Cause: causeView(r.Cause()),
		Roles: who.Roles, Memberships: who.Memberships, OwnRoles: r.Grant.OwnRoles, Class: r.Class.Name(),
		Tags: append([]string{}, r.Grant.Tags.List()...), TagsQuoted: quotedIfNeeded(r.Grant.Tags.List()), Attributes: []attributeView{},
	}
	v.Authenticated, v.Methods = viewProofs(r.Proofs(r.Grant))
	if v.Subject, err = viewSubject(r.Subject.Current, values); err != nil {
		a.skip(err)
	}
	for _, name := range r.AttributeNames() {
		value, _ := r.Attribute(name)
		v.Attributes = append(v.Attributes, viewAttribute(name, value, values))
	}
	if a.json {
		a.out.json(v)
	} else {
		a.printDetail(v)
	}
	switch {
	case ended != "":
		return exitf(exitNotFound, "conversation %s has ended (%s)", id, ended)
	case pending:
		return exitf(exitNotFound, "conversation %s is a pending login, and opens nothing", id)
	}
	return nil
}

func (v detailView) state() string {
	switch {
	case v.Live:
		return "live"
	case v.Reason == "":
		return "pending (waits for a second factor)"
	case v.Pending:
		return "ended (" + string(v.Reason) + ") while pending"
	}
	return "ended (" + string(v.Reason) + ")"
}

// loginRows says whose the conversation is, and how they came by it.
func (v detailView) loginRows() [][]string {
	rows := [][]string{{"User", userName(v.User)}}
	add := func(name, value string) { rows = append(rows, []string{name, value}) }
	when := func(t time.Time) string {
		if t.IsZero() {
			return "(time unknown)"
		}
		return moment(t, v.now)
	}
	if v.Actor != nil {
		add("Actor", stored(v.Actor.User))
		add("Actor's conversation", optional(string(v.Actor.Conversation)))
	}
	add("Roles", storedList(v.Roles))
	add("Memberships", storedList(v.Memberships))
	if v.OwnRoles {
		add("Own roles", "true (set for this conversation alone)")
	}
	if v.Class != "" {
		add("Class", stored(v.Class))
	}
	if len(v.Tags) > 0 {
		add("Tags", storedList(v.Tags))
	}
	if v.User != "" && v.Actor == nil {
		add("Authenticated", when(v.Authenticated))
	}
	for _, m := range v.Methods {
		add("Method", stored(m.Name)+"  "+when(m.Proved))
	}
	return rows
}

func (a *app) printDetail(v detailView) {
	rows := [][]string{{"ID", string(v.ID)}, {"State", v.state()}}
	add := func(name, value string) { rows = append(rows, []string{name, value}) }
	if v.Live || v.User != "" { // a tombstone does not say whose it was
		rows = append(rows, v.loginRows()...)
	}
	add("Created", moment(v.Created, v.now))
	add("Last seen", moment(v.LastSeen, v.now))
	if v.Reason == "" || v.Reason.Expiry() {
		add("Expires", moment(v.Expires, v.now))
	}
	for _, detail := range [][2]string{{"Ended by", v.Cause.By}, {"Note", v.Cause.Note}, {"Device", v.Device.Name}, {"User agent", v.Device.UserAgent}, {"Address", v.Device.Address}} {
		if detail[1] != "" {
			add(detail[0], stored(detail[1]))
		}
	}
	if s := v.Subject; s != nil && s.Encrypted {
		add("Subject", encrypted)
	} else if s != nil {
		add("Principals", storedList(s.Principals))
		add("Single login", strconv.FormatBool(s.SingleLogin))
		for _, key := range slices.Sorted(maps.Keys(s.Data)) {
			value := hidden
			if s.Data[key] != nil {
				value = stored(*s.Data[key])
			}
			add("Subject data", stored(key)+" = "+value)
		}
	}
	a.out.table(rows)

	if len(v.Attributes) > 0 {
		rows = [][]string{{"ATTRIBUTE", "BYTES", "VALUE"}}
		for _, attr := range v.Attributes {
			rows = append(rows, []string{stored(attr.Name), strconv.Itoa(attr.Bytes), attr.text})
		}
		a.out.linef("")
		a.out.table(rows)
	}
}

func (a *app) showIdentity(ctx context.Context, s *store.Store, user string) error {
	who, err := s.Identity(ctx, user)
	if errors.Is(err, record.ErrNotFound) {
		return notFound(ctx, s, "user %s is not logged in", stored(user))
	} else if err != nil {
		return err
	}
	conversations, err := gather(a, admitted(ctx, s, recordsOf(ctx, s, user, "")), 0, viewConversation)
	if err != nil {
		return err
	}
	v := viewIdentity(who)
	if a.json {
		a.out.json(struct {
			identityView
			Conversations []conversationView `json:"conversations"`
		}{v, conversations})
		return nil
	}
	a.out.table([][]string{
		{"User", userName(v.User)}, {"Roles", storedList(v.Roles)}, {"Memberships", storedList(v.Memberships)},
		{"Conversations", strconv.Itoa(len(conversations))},
	})
	if len(conversations) > 0 {
		a.out.linef("")
		a.printConversations(conversations)
	}
	return nil
}
