package manage

import (
	"context"

	"github.com/danielgtaylor/huma/v2"

	"github.com/rollcall/rollcall/registry"
)

type userPageInput struct {
	User   segment `path:"sub"`
	Limit  int     `query:"limit" minimum:"1" maximum:"1000" default:"100"`
	Cursor string  `query:"cursor" pattern:"^[0-9]{14}[0-9a-f]{2}[A-Za-z0-9_-]{16}$" patternDescription:"a next_cursor of this list"`
}

type endUserInput struct {
	User   segment          `path:"sub"`
	Except []conversationID `query:"except,explode" maxItems:"100" doc:"Conversations to leave, such as the one that asks."`
}

// conversationID is checked, as a token in its place would spare nothing.
type conversationID string

func (conversationID) Schema(huma.Registry) *huma.Schema {
	return &huma.Schema{Type: huma.TypeString, Pattern: "^[0-9a-f]{2}[A-Za-z0-9_-]{16}$", PatternDescription: "a conversation's public ID"}
}

type ended struct {
	Ended int `json:"ended" doc:"How many conversations this call ended."`
}

type rights struct {
	Roles       []Text       `json:"roles,omitempty" maxItems:"10000"`
	Memberships []Membership `json:"memberships,omitempty" maxItems:"10000"`
}

type rightsInput struct {
	User segment `path:"sub"`
	Body rights
}

func (a *api) addUsers() {
	route(a, "GET /v1/users/{sub}/conversations", huma.Operation{OperationID: "listUserConversations", Summary: "List a user's live conversations, newest first"}, a.listUser)
	route(a, "DELETE /v1/users/{sub}/conversations", withCause(huma.Operation{OperationID: "endUserConversations", Summary: "Revoke a user's conversations"}), a.endUser)
	route(a, "PUT /v1/users/{sub}", withCause(huma.Operation{
		OperationID: "setUser", Summary: "Give a user's live conversations these roles and memberships", Description: "A list that is left out is empty.",
	}), a.setUser)
}

func (a *api) listUser(ctx context.Context, in *userPageInput) (*body[conversationPage], error) {
	user, err := in.User.decode(ctx)
	if err != nil {
		return nil, err
	}
	all, err := a.conversations.List(ctx, user)
	incomplete, err := a.isIncomplete(ctx, err)
	page, next := pageOf(all, func(c *registry.Conversation) string { return newestFirst(c.Created, c.ID) }, in.Cursor, in.Limit)
	return &body[conversationPage]{conversationPage{convert(page, conversationOf), next, incomplete}}, err
}

func (a *api) endUser(ctx context.Context, in *endUserInput) (*body[ended], error) {
	user, err := in.User.decode(ctx)
	if err != nil {
		return nil, err
	}
	n, err := a.conversations.EndUser(ctx, user, convert(in.Except, func(id conversationID) registry.ID { return registry.ID(id) })...)
	return &body[ended]{ended{n}}, err
}

func (a *api) setUser(ctx context.Context, in *rightsInput) (*nothing, error) {
	user, err := in.User.decode(ctx)
	if err != nil {
		return nil, err
	}
	return nil, a.reg.Identities.Register(ctx, identityOf(user, in.Body.Roles, in.Body.Memberships))
}
