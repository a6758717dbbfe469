package manage

import (
	"context"

	"github.com/danielgtaylor/huma/v2"

	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/registry"
)

type historyPage struct {
	Entries    []entry `json:"entries" nullable:"false"`
	Next       string  `json:"next_cursor,omitempty" doc:"The cursor of the next page, unless this is the last."`
	Incomplete bool    `json:"incomplete,omitempty" doc:"Some could not be read, as under another key ring. The server's log says why."`
}

type entry struct {
	User         Text            `json:"sub"`
	Conversation registry.ID     `json:"conversation"`
	Created      int64           `json:"iat,omitempty"`
	Methods      []Text          `json:"amr" nullable:"false"`
	Actor        *Actor          `json:"act,omitempty"`
	LastSeen     int64           `json:"last_seen,omitempty"`
	Ended        int64           `json:"ended,omitempty" doc:"It is missing while the conversation is live, as is the reason."`
	Reason       registry.Reason `json:"reason,omitempty" enum:"idle,lifetime,logout,revoked,evicted,replaced,stolen"`
	Cause        Cause           `json:"cause,omitzero"`
	Devices      []sighting      `json:"devices" nullable:"false"`
	Events       []event         `json:"events" nullable:"false"`
	Dropped      bool            `json:"dropped" doc:"Some devices or events were left out, for lack of room."`
	Pending      bool            `json:"pending" doc:"The login never got its second factor."`
	DataLost     bool            `json:"data_lost" doc:"Only sub, conversation, ended and reason are known."`
}

type sighting struct {
	Name      Text  `json:"name,omitempty"`
	UserAgent Text  `json:"user_agent,omitempty"`
	Address   Text  `json:"address,omitempty"`
	FirstSeen int64 `json:"first_seen"`
}

type event struct {
	Kind         registry.EventKind `json:"kind" enum:"step_up,roles,impersonation"`
	At           int64              `json:"at"`
	Methods      []Text             `json:"amr,omitempty"`
	Gained       *rights            `json:"gained,omitempty"`
	Lost         *rights            `json:"lost,omitempty"`
	Cause        Cause              `json:"cause,omitzero"`
	User         Text               `json:"sub,omitempty" doc:"The user who was impersonated."`
	Conversation registry.ID        `json:"conversation,omitempty" doc:"The impersonation."`
}

func causeOf(c registry.Cause) Cause { return Cause{Text(c.By), Text(c.Note)} }

func entryOf(e history.Entry) entry {
	return entry{
		User: Text(e.UserID), Conversation: e.ID, Created: seconds(e.Started), Methods: texts(e.Methods), Actor: actorNamed(e.Actor),
		LastSeen: seconds(e.LastSeen), Ended: seconds(e.Ended), Reason: e.Reason, Cause: causeOf(e.Cause),
		Dropped: e.Dropped, Pending: e.Pending, DataLost: e.DataLost, Events: convert(e.Events, eventOf),
		Devices: convert(e.Devices, func(d history.Sighting) sighting {
			return sighting{Text(d.Name), Text(d.UserAgent), Text(d.Address), seconds(d.FirstSeen)}
		}),
	}
}

func eventOf(e registry.Event) event {
	v := event{Kind: e.Kind, At: seconds(e.At), Methods: texts(e.Methods), Cause: causeOf(e.Cause), User: Text(e.User), Conversation: e.Conversation}
	if e.Kind == registry.EventRoles {
		v.Gained, v.Lost = &rights{texts(e.Gained.Roles), memberships(e.Gained.Memberships)}, &rights{texts(e.Lost.Roles), memberships(e.Lost.Memberships)}
	}
	return v
}

type userInput struct {
	User segment `path:"sub"`
}

func (a *api) addHistory() {
	route(a, "GET /v1/users/{sub}/history", huma.Operation{OperationID: "getHistory", Summary: "List a user's conversations, live and ended, newest first"}, a.listHistory)
	route(a, "DELETE /v1/users/{sub}/history", huma.Operation{OperationID: "eraseHistory", Summary: "Erase the history of a user's ended conversations"}, a.eraseHistory)
}

func (a *api) userWithHistory(ctx context.Context, inPath segment) (string, error) {
	if a.History == nil {
		return "", huma.Error501NotImplemented("no history is kept; give rollcall serve --history")
	}
	return inPath.decode(ctx)
}

func (a *api) listHistory(ctx context.Context, in *userPageInput) (*body[historyPage], error) {
	user, err := a.userWithHistory(ctx, in.User)
	if err != nil {
		return nil, err
	}
	all, err := a.History.User(ctx, user)
	incomplete, err := a.isIncomplete(ctx, err)
	page, next := pageOf(all, func(e history.Entry) string {
		if e.DataLost {
			return newestFirst(e.Ended, e.ID)
		}
		return newestFirst(e.Started, e.ID)
	}, in.Cursor, in.Limit)
	return &body[historyPage]{historyPage{convert(page, entryOf), next, incomplete}}, err
}

func (a *api) eraseHistory(ctx context.Context, in *userInput) (*nothing, error) {
	user, err := a.userWithHistory(ctx, in.User)
	if err != nil {
		return nil, err
	}
	return nil, a.History.Erase(ctx, user)
}
