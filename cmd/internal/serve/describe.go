package serve

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/rollcall/rollcall/cmd/internal/jsonvalue"
	"github.com/rollcall/rollcall/registry"
)

// description is what introspection and webhooks tell of a conversation. Where JWT
// or OpenID Connect has a name for something, it has that name.
type description struct {
	User            text                       `json:"sub"`
	Conversation    registry.ID                `json:"conversation"`
	Roles           []text                     `json:"roles"`
	Memberships     []membership               `json:"memberships"`
	Tags            []text                     `json:"tags"`
	Created         int64                      `json:"iat,omitempty"`
	AuthenticatedAt int64                      `json:"auth_time,omitempty"`
	Methods         []text                     `json:"amr"`
	Actor           *actor                     `json:"act,omitempty"`
	Attributes      map[string]json.RawMessage `json:"attributes"`
	Unreadable      []string                   `json:"unreadable_attributes,omitempty"`
}

type membership struct {
	Type  text `json:"type"`
	Group text `json:"group"`
}

type actor struct {
	User text `json:"sub"`
}

type cause struct {
	By   text `json:"by,omitempty"`
	Note text `json:"note,omitempty"`
}

// describeCause returns nil if there is none.
func describeCause(c registry.Cause) *cause {
	if c == (registry.Cause{}) {
		return nil
	}
	return &cause{text(c.By), text(c.Note)}
}

func (s *Server) describe(ctx context.Context, c *registry.Conversation) *description {
	d := &description{
		User: text(c.Identity.UserID), Conversation: c.ID, Roles: texts(c.Identity.Roles), Memberships: []membership{},
		Tags: texts(c.Tags()), Created: seconds(c.Created), AuthenticatedAt: seconds(c.AuthenticatedAt()),
		Methods: texts(slices.Sorted(maps.Keys(c.Methods()))), Attributes: map[string]json.RawMessage{},
	}
	for _, m := range c.Identity.Memberships {
		d.Memberships = append(d.Memberships, membership{text(m.Type), text(m.Group)})
	}
	if a, ok := c.Actor(); ok {
		d.Actor = &actor{text(a.UserID)}
	}
	for _, name := range s.settings.attributes {
		var encoded json.RawMessage
		value, ok, err := registry.Attr[any](name).Get(c)
		if ok {
			encoded, err = json.Marshal(jsonvalue.Of(value))
		}
		if err != nil { // one value must not keep a user out, or hold a logout back
			s.log.ErrorContext(ctx, "serve: cannot read an attribute", "conversation", string(c.ID), "error", err)
			d.Unreadable = append(d.Unreadable, name)
		} else if ok {
			d.Attributes[name] = encoded
		}
	}
	return d
}

// seconds is zero for a time that is unknown.
func seconds(t time.Time) int64 { return max(t.Unix(), 0) }

// text is a stored name. If it is not UTF-8 it is written as {"base64": "..."}, because
// encoding/json would put U+FFFD in its place, and two users could then look the same.
type text string

func (t text) MarshalJSON() ([]byte, error) {
	if !utf8.ValidString(string(t)) {
		return json.Marshal(map[string][]byte{"base64": []byte(t)})
	}
	return json.Marshal(string(t))
}

func texts(list []string) []text {
	converted := make([]text, len(list))
	for i, s := range list {
		converted[i] = text(s)
	}
	return converted
}
