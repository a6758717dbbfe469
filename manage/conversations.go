package manage

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/danielgtaylor/huma/v2"

	"github.com/rollcall/rollcall/registry"
)

type conversationDetails struct {
	Description
	Device      device                     `json:"device" doc:"The device that logged in."`
	LastSeen    int64                      `json:"last_seen"`
	Expires     int64                      `json:"exp"`
	LifetimeEnd int64                      `json:"max_exp"`
	Attributes  map[string]json.RawMessage `json:"attributes"`
	Unreadable  []Text                     `json:"unreadable_attributes,omitempty" doc:"Attributes that JSON cannot show, or whose names it cannot."`
}

// body is an answer with nothing but its body.
type body[T any] struct{ Body T }

type nothing = struct{}

func (a *api) addConversations() {
	route(a, "GET /v1/conversations/{id}", huma.Operation{OperationID: "getConversation", Summary: "Read a live conversation, without renewing it"},
		func(ctx context.Context, in *struct {
			ID registry.ID `path:"id"`
		},
		) (*body[conversationDetails], error) {
			c, err := a.conversations.PeekID(ctx, in.ID)
			if err != nil {
				return nil, err
			}
			v := conversationOf(c)
			details := conversationDetails{Description: v.Description, Device: v.Device, LastSeen: v.LastSeen, Expires: v.Expires, LifetimeEnd: v.LifetimeEnd}
			details.Attributes, details.Unreadable = attributesOf(c)
			return &body[conversationDetails]{details}, nil
		})
	route(a, "DELETE /v1/conversations/{id}", withCause(huma.Operation{OperationID: "endConversation", Summary: "Revoke a conversation"}), a.endConversation)
}

type endInput struct {
	ID   registry.ID `path:"id"`
	User string      `query:"sub" maxLength:"4096" doc:"Ends it only if it is this user's. Give it whenever the ID comes from a user."`
}

func (a *api) endConversation(ctx context.Context, in *endInput) (*nothing, error) {
	if in.User != "" {
		return nil, a.conversations.EndOwned(ctx, in.User, in.ID)
	}
	c, err := a.conversations.PeekID(ctx, in.ID)
	switch {
	case err != nil && !errors.Is(err, registry.ErrSealed) && !errors.Is(err, registry.ErrDamaged):
		return nil, err
	case c.Anonymous(): // or its user is unknown
		return nil, a.conversations.End(ctx, in.ID)
	}
	return nil, a.conversations.EndOwned(ctx, c.Identity.UserID, in.ID)
}
