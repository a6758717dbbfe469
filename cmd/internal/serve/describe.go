package serve

import (
	"context"
	"encoding/json"

	"github.com/rollcall/rollcall/cmd/internal/jsonvalue"
	"github.com/rollcall/rollcall/manage"
	"github.com/rollcall/rollcall/registry"
)

// description is what introspection and webhooks tell of a conversation.
type description struct {
	manage.Description
	Attributes map[string]json.RawMessage `json:"attributes"`
	Unreadable []string                   `json:"unreadable_attributes,omitempty"`
}

func (s *Server) describe(ctx context.Context, c *registry.Conversation) *description {
	d := &description{Description: manage.Describe(c), Attributes: map[string]json.RawMessage{}}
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
