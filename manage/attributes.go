package manage

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/danielgtaylor/huma/v2"

	"github.com/rollcall/rollcall/registry"
)

// attribute reads whatever type Go has stored as its JSON, and stores what any fitting type can read.
type attribute = registry.Attr[json.RawMessage]

// reserved starts the names of the attributes that Rollcall's own packages keep. Some hold secrets.
var reserved = []string{"rollcall.", "httpsession.", "openid.", "serve."}

var errReserved = huma.Error403Forbidden("attributes whose names start with " + strings.Join(reserved, " ") + " are Rollcall's own")

func isReserved(name string) bool {
	return slices.ContainsFunc(reserved, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

// jsonOf returns an attribute as encoding/json would have written it.
func jsonOf(c *registry.Conversation, name attribute) (json.RawMessage, bool, error) {
	stored, _, _ := registry.Attr[any](name).Get(c)
	if bytes, ok := stored.([]byte); ok { // a RawMessage would get them as they are
		text, err := json.Marshal(bytes)
		return text, true, err
	}
	return name.Get(c)
}

var errNotText = huma.Error422UnprocessableEntity("an attribute's value is not UTF-8")

func attributesOf(c *registry.Conversation) (values map[string]json.RawMessage, unreadable []Text) {
	values = map[string]json.RawMessage{}
	for _, name := range slices.DeleteFunc(c.AttributeNames(), isReserved) {
		if value, _, err := jsonOf(c, attribute(name)); err == nil && utf8.ValidString(name) {
			values[name] = value
		} else {
			unreadable = append(unreadable, Text(name))
		}
	}
	return values, unreadable
}

type attributeInput struct {
	ID   registry.ID `path:"id"`
	Name segment     `path:"name"`
}

type valueInput struct {
	ID   registry.ID     `path:"id"`
	Name segment         `path:"name"`
	Body json.RawMessage `doc:"Any JSON value."`
}

func (a *api) addAttributes() {
	const path = " /v1/conversations/{id}/attributes/{name}"
	route(a, "GET"+path, huma.Operation{OperationID: "getAttribute", Summary: "Read an attribute"}, func(ctx context.Context, in *attributeInput) (*body[json.RawMessage], error) {
		c, name, err := a.openAttribute(ctx, in.ID, in.Name)
		if err != nil {
			return nil, err
		}
		value, ok, err := jsonOf(c, name)
		if err != nil && !isUnreadable(err) {
			err = huma.Error409Conflict("JSON cannot show the attribute: " + err.Error())
		} else if err == nil && !ok {
			err = huma.Error404NotFound("the conversation has no such attribute")
		}
		return &body[json.RawMessage]{value}, err
	})
	route(a, "PUT"+path, huma.Operation{OperationID: "setAttribute", Summary: "Set an attribute"}, func(ctx context.Context, in *valueInput) (*nothing, error) {
		c, name, err := a.openAttribute(ctx, in.ID, in.Name)
		if err != nil {
			return nil, err
		} else if !utf8.Valid(in.Body) {
			return nil, errNotText
		}
		return nil, name.Set(ctx, c, in.Body)
	})
	route(a, "DELETE"+path, huma.Operation{OperationID: "deleteAttribute", Summary: "Remove an attribute, if it is there"}, func(ctx context.Context, in *attributeInput) (*nothing, error) {
		c, name, err := a.openAttribute(ctx, in.ID, in.Name)
		if err != nil {
			return nil, err
		}
		return nil, name.Delete(ctx, c)
	})
}

func (a *api) openAttribute(ctx context.Context, id registry.ID, inPath segment) (*registry.Conversation, attribute, error) {
	name, err := inPath.decode(ctx)
	if err != nil {
		return nil, "", err
	} else if isReserved(name) {
		return nil, "", errReserved
	}
	c, err := a.conversations.PeekID(ctx, id)
	return c, attribute(name), err
}
