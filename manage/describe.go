package manage

import (
	"maps"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Description is what this API, introspection and webhooks all tell of a conversation. Where JWT
// or OpenID Connect has a name for something, it has that name.
type Description struct {
	User            Text         `json:"sub" doc:"The user. It is empty for a visitor."`
	Conversation    registry.ID  `json:"conversation" doc:"The public ID, which opens nothing."`
	Roles           []Text       `json:"roles" nullable:"false"`
	Memberships     []Membership `json:"memberships" nullable:"false"`
	Tags            []Text       `json:"tags" nullable:"false"`
	Created         int64        `json:"iat,omitempty" doc:"When it began."`
	AuthenticatedAt int64        `json:"auth_time,omitempty" doc:"When the user last authenticated, if that is known."`
	Methods         []Text       `json:"amr" nullable:"false" doc:"How the user has authenticated."`
	Actor           *Actor       `json:"act,omitempty" doc:"The real user behind an impersonation."`
}

// Membership is [identity.Membership] in JSON.
type Membership struct {
	Type  Text `json:"type"`
	Group Text `json:"group"`
}

// Actor is the real user behind an impersonation.
type Actor struct {
	User Text `json:"sub"`
}

// Cause is [registry.Cause] in JSON.
type Cause struct {
	By   Text `json:"by,omitempty"`
	Note Text `json:"note,omitempty"`
}

// Describe returns the description of a conversation, live or in a logout handler.
func Describe(c *registry.Conversation) Description {
	actor, _ := c.Actor()
	return Description{
		User: Text(c.Identity.UserID), Conversation: c.ID, Roles: texts(c.Identity.Roles), Memberships: memberships(c.Identity.Memberships),
		Tags: texts(c.Tags()), Created: seconds(c.Created), AuthenticatedAt: seconds(c.AuthenticatedAt()),
		Methods: texts(slices.Sorted(maps.Keys(c.Methods()))), Actor: actorNamed(actor.UserID),
	}
}

func actorNamed(user string) *Actor {
	if user == "" {
		return nil
	}
	return &Actor{Text(user)}
}

func memberships(list []identity.Membership) []Membership {
	return convert(list, func(m identity.Membership) Membership { return Membership{Text(m.Type), Text(m.Group)} })
}

func identityOf(user string, roles []Text, memberships []Membership) identity.Identity {
	return identity.Identity{UserID: user, Roles: stringsOf(roles), Memberships: convert(memberships, func(m Membership) identity.Membership {
		return identity.Membership{Type: string(m.Type), Group: string(m.Group)}
	})}
}

// seconds is zero for a time that is unknown.
func seconds(t time.Time) int64 { return max(t.Unix(), 0) }

type device struct {
	Name      Text `json:"name,omitempty"`
	UserAgent Text `json:"user_agent,omitempty"`
	Address   Text `json:"address,omitempty"`
}

func deviceOf(d registry.Device) device {
	return device{Text(d.Name), Text(d.UserAgent), Text(d.Address)}
}

// conversation is a live one in a list.
type conversation struct {
	Description
	Device      device `json:"device" doc:"The device that logged in."`
	LastSeen    int64  `json:"last_seen" doc:"The last renewal, which is up to a minute before the last use."`
	Expires     int64  `json:"exp" doc:"When it ends unless it is used again."`
	LifetimeEnd int64  `json:"max_exp" doc:"When it ends in any case."`
}

func conversationOf(c *registry.Conversation) conversation {
	return conversation{Describe(c), deviceOf(c.Device), seconds(c.LastSeen), seconds(c.Expires), seconds(c.Created.Add(c.Lifetime()))}
}
