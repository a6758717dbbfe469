package manage

import (
	"context"

	"github.com/danielgtaylor/huma/v2"

	"github.com/rollcall/rollcall/registry"
)

type tagInput struct {
	Tag segment `path:"tag"`
}

type tagPageInput struct {
	Tag    segment        `path:"tag"`
	Limit  int            `query:"limit" minimum:"1" maximum:"1000" default:"100"`
	Cursor conversationID `query:"cursor" doc:"A next_cursor of this list."`
}

func (a *api) addTags() {
	route(a, "GET /v1/tags/{tag}/conversations", huma.Operation{OperationID: "listTagConversations", Summary: "List the live conversations that have a tag, by ID"}, a.listTag)
	route(a, "DELETE /v1/tags/{tag}/conversations", withCause(huma.Operation{OperationID: "endTagConversations", Summary: "Revoke the conversations that have a tag"}), a.endTag)
}

func (a *api) listTag(ctx context.Context, in *tagPageInput) (*body[conversationPage], error) {
	tag, err := in.Tag.decode(ctx)
	if err != nil {
		return nil, err
	}
	page := conversationPage{Conversations: []conversation{}}
	for c, err := range a.conversations.TaggedAfter(ctx, tag, registry.ID(in.Cursor)) {
		switch incomplete, err := a.isIncomplete(ctx, err); {
		case err != nil:
			return nil, err
		case incomplete:
			page.Incomplete = true
		case len(page.Conversations) == in.Limit:
			page.Next = string(page.Conversations[in.Limit-1].Conversation)
			return &body[conversationPage]{page}, nil
		default:
			page.Conversations = append(page.Conversations, conversationOf(c))
		}
	}
	return &body[conversationPage]{page}, nil
}

func (a *api) endTag(ctx context.Context, in *tagInput) (*body[ended], error) {
	tag, err := in.Tag.decode(ctx)
	if err != nil {
		return nil, err
	}
	n, err := a.conversations.EndTagged(ctx, tag)
	return &body[ended]{ended{n}}, err
}
